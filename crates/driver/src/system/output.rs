//! The part of a child's output that explains its end.

use crate::input::names::printable;

const KEPT: usize = 600;
/// A sanitizer's report and a panic say what happened in their first lines, and end in a table or a backtrace.
const KEPT_OF_A_REPORT: usize = 1500;
const REPORT_STARTS: [&str; 6] = [
    " panicked at ",
    "memory allocation of ",
    "ERROR: ",
    "WARNING: ThreadSanitizer",
    "WARNING: MemorySanitizer",
    "runtime error: ",
];

/// The head of a report, or else the end of the output.
#[derive(Default)]
pub(super) struct Output {
    bytes: Vec<u8>,
    is_a_report: bool,
}

impl Output {
    pub(super) fn add(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
        if !self.is_a_report {
            let report =
                REPORT_STARTS.iter().filter_map(|start| memchr::memmem::find(&self.bytes, start.as_bytes())).min();
            let line_of = |at: usize| memchr::memrchr(b'\n', &self.bytes[..at]).map_or(0, |end| end + 1);
            let start = report.map_or(self.bytes.len().saturating_sub(KEPT), line_of);
            self.bytes.drain(..start);
            self.is_a_report = report.is_some();
        }
        self.bytes.truncate(KEPT_OF_A_REPORT);
    }

    pub(super) fn on_one_line(&self) -> String {
        // The fault has its own stack.
        let end = memchr::memmem::find(&self.bytes, b"stack backtrace:").unwrap_or(self.bytes.len());
        printable(&String::from_utf8_lossy(&self.bytes[..end]).split_whitespace().collect::<Vec<_>>().join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(text: &str) -> String {
        let mut output = Output::default();
        text.as_bytes().chunks(5).for_each(|bytes| output.add(bytes));
        output.on_one_line()
    }

    #[test]
    fn a_report_keeps_its_head_and_other_output_its_tail() {
        let filler = "00 00 fa fa\n".repeat(1000);
        let report = kept(&format!("{filler}==7==ERROR: AddressSanitizer: heap-use-after-free\n{filler}ABORTING"));
        assert!(
            report.starts_with("==7==ERROR: AddressSanitizer: heap-use") && !report.contains("ABORTING"),
            "{report}"
        );
        assert!(kept(&format!("{filler}double free")).ends_with("fa double free"));
    }
}
