//! What stands for `lines.rs` in a build that reads no debugging information.

pub(super) struct Lines;

impl Lines {
    pub(super) fn of(_path: &str) -> Self {
        Self
    }

    pub(super) fn at(&self, _address: u64) -> Vec<(String, Option<(String, u32)>)> {
        Vec::new()
    }
}

pub(super) fn demangled(name: &str) -> String {
    format!("{:#}", rustc_demangle::demangle(name))
}
