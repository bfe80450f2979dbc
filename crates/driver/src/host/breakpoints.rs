//! The breakpoints that a job sets on the allocator's code, and the map that they are chosen from.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::code::behind::code_behind;
use crate::code::breakpoints;
use crate::code::map::{CodeMap, file_stamp};
use crate::engine::passes::Pass;
use crate::subject::Calls;
use crate::system::link::Failure;
use crate::system::module::Module;
use crate::system::watch::StatusPage;

/// The allocator's code, and the blocks of it that no job has reached yet.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Breakpoints {
    path: String,
    file_stamp: u64,
    span: Range<u32>,
    blocks: Vec<u32>,
}

impl Breakpoints {
    pub(super) fn new(code: &CodeMap, is_wanted: impl Fn(u32) -> bool) -> Self {
        let blocks = code.blocks.iter().copied().filter(|&block| is_wanted(block)).collect();
        Self { path: code.path.clone(), file_stamp: code.file_stamp, span: code.span.clone(), blocks }
    }

    /// Sets the breakpoints on the code of `subject`, unless they are set already.
    pub(super) fn set_on(&self, subject: &dyn Calls, status_page: &StatusPage) -> Result<(), String> {
        if breakpoints::is_installed() {
            return Ok(());
        }
        let is_that_file = |module: Module| file_stamp(module.path) == Some(self.file_stamp);
        let front = subject.entry_points().first().and_then(|&entry| Module::holding(entry));
        let Some(module) = front.filter(|&module| is_that_file(module)).or_else(|| Module::find(is_that_file)) else {
            return Err(format!("{} has changed since the check began", self.path));
        };
        // SAFETY: the offsets were decoded from this very file, and this process is a job's.
        unsafe {
            crate::code::trap::install(module.bias, self.span.clone(), status_page)
                .map_err(|error| format!("the allocator's code cannot be patched: {error}"))?;
            self.blocks.iter().for_each(|&block| breakpoints::set(block, false));
        }
        Ok(())
    }
}

/// Maps the code of the pass's subject, and tries whether that code can be patched.
pub(super) fn map_code(pass: &Pass) -> Result<CodeMap, Failure> {
    let subject = pass.factory.build(pass.heap_size).map_err(Failure::Unable)?;
    let entries = subject.entry_points();
    let module = entries.first().and_then(|&entry| Module::holding(entry));
    let module = module.ok_or_else(|| Failure::Unable("the allocator's code lies in no file".to_owned()))?;
    let offsets: Vec<u64> = entries.iter().map(|entry| entry.wrapping_sub(module.bias) as u64).collect();
    let code = CodeMap::read(module.path, &offsets).map_err(Failure::Unable)?;
    let code = code_behind(&code, offsets[0] as u32).unwrap_or(code);
    Breakpoints::new(&code, |_| false).set_on(&*subject, pass.link.status_page).map_err(Failure::Unable)?;
    Ok(code)
}
