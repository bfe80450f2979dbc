//! Choosing the script and the heap for `step`.

use super::registry;
use crate::input::{InputError, names};
use crate::step::Stepper;
use crate::step::page::{MAX_PAGE_OPS, Page};
use crate::workload::script::Script;
use crate::workload::{DEFAULT_HEAP_SIZE, load_script};

/// A trace is held in memory while it is played.
const MAX_TRACE_OPS: usize = 1_000_000;

/// Readies a script or a trace for playing step by step. What is not set comes from the script's hint.
#[must_use]
pub struct StepOptions<'a> {
    name_or_path: &'a str,
    spec: Option<&'a str>,
    heap_size: Option<u64>,
    ops: usize,
}

impl<'a> StepOptions<'a> {
    /// For a built-in workload, or the file at that path.
    pub fn new(name_or_path: &'a str) -> Self {
        Self { name_or_path, spec: None, heap_size: None, ops: usize::MAX }
    }

    /// The spec of a strategy or a classic heap.
    pub fn allocator(self, spec: Option<&'a str>) -> Self {
        Self { spec, ..self }
    }

    /// The heap's size in bytes.
    pub fn heap_size(self, heap_size: Option<u64>) -> Self {
        Self { heap_size, ..self }
    }

    /// Plays only this many operations.
    pub fn ops(self, ops: Option<u64>) -> Self {
        Self { ops: ops.and_then(|ops| usize::try_from(ops).ok()).unwrap_or(usize::MAX), ..self }
    }

    /// Reads the file and makes the heap.
    pub fn stepper(&self) -> Result<Stepper, InputError> {
        let script = self.load(MAX_TRACE_OPS)?;
        if script.is_a_trace && script.events.len() > MAX_TRACE_OPS {
            return Err(self.too_long(&format!("`step` plays at most {MAX_TRACE_OPS} operations of a trace")));
        }
        self.on_a_heap(script)
    }

    /// Plays every step for a page.
    pub fn page(&self) -> Result<Page, InputError> {
        let script = self.load(MAX_PAGE_OPS)?;
        if script.events.len() > MAX_PAGE_OPS {
            return Err(self.too_long(&format!("a page holds at most {MAX_PAGE_OPS} operations")));
        }
        self.on_a_heap(script)?.page()
    }

    /// Reads a trace only far enough to tell that it is over `limit`.
    fn load(&self, limit: usize) -> Result<Script, InputError> {
        let mut script = load_script(self.name_or_path, self.ops.min(limit + 1))?;
        script.truncate(self.ops);
        Ok(script)
    }

    fn too_long(&self, limit: &str) -> InputError {
        InputError::new(format!("{limit}, and this has more; play its start, as with --ops 1000"))
            .in_file(self.name_or_path)
    }

    fn on_a_heap(&self, script: Script) -> Result<Stepper, InputError> {
        let hint = script.step_hint.clone();
        let hint = hint.as_ref();
        let spec = self.spec.or(hint.map(|hint| hint.spec.as_str())).unwrap_or("first-fit");
        let family = |spec: &str| spec.split([':', '+']).next().map(str::to_lowercase);
        // A built-in example's size suits only its own design.
        let is_the_users = std::path::Path::new(self.name_or_path).exists();
        let hinted_size =
            hint.filter(|hint| is_the_users || family(&hint.spec) == family(spec)).map(|hint| hint.heap_size);
        let size = self.heap_size.or(hinted_size).unwrap_or(DEFAULT_HEAP_SIZE) as usize;

        // When the script chose the heap, its line is what needs fixing.
        let refuse = |cause: String| match hint {
            Some(hint) if self.spec.is_none() => InputError::at_line(hint.line, cause).in_file(self.name_or_path),
            _ => InputError::new(cause),
        };
        let shown = names::excerpt(spec);
        let Some(stepped) = registry::strategy_named(spec).map_err(refuse)?.stepped else {
            return Err(refuse(format!(
                "{shown}: only the strategies and the classic heaps can show their layout, such as first-fit, tlsf, buddy or ledger"
            )));
        };
        let heap =
            (stepped.make)(size).map_err(|error| refuse(format!("{shown}: no heap of {size} bytes: {error}")))?;
        Ok(Stepper::new(script, self.name_or_path, spec, heap, stepped.design, size))
    }
}
