//! The ledger behind the operations of a script, with its classic messages.

use heapquake_alloc::Block;
use heapquake_alloc::classic::{Ledger, LedgerEntry, Refusal};

use super::heaps::Stepped;
use crate::call::Align;
use crate::event::Action;

/// `NarratedLedger` writes the whole layout at every call, which a long trace cannot afford.
pub(crate) struct SteppedLedger {
    ledger: Ledger,
    messages: Vec<String>,
    says_layouts: bool,
}

impl SteppedLedger {
    pub(crate) fn boxed(size: usize) -> Box<dyn Stepped> {
        let messages = vec!["Memory initialized".to_owned()];
        Box::new(Self { ledger: Ledger::new(size), messages, says_layouts: false })
    }

    fn say_layout(&mut self) {
        if self.says_layouts {
            self.messages.push(self.ledger.to_string());
        }
    }

    fn tell<T>(&mut self, result: Result<T, Refusal>, verb: &str, thread: u32) -> Option<T> {
        self.messages.push(match &result {
            Ok(_) => format!("{verb} for thread {thread}"),
            Err(refusal) => refusal.to_string(),
        });
        self.say_layout();
        result.ok()
    }
}

impl Stepped for SteppedLedger {
    fn malloc(&mut self, thread: u32, size: usize, _: Align) -> Option<usize> {
        let result = self.ledger.malloc(thread, size);
        self.tell(result, "Allocated", thread)
    }

    fn free(&mut self, thread: u32, pointer: usize) -> bool {
        let result = self.ledger.free(thread, pointer);
        self.tell(result, "Freed", thread).is_some()
    }

    fn other(&mut self, action: Action) {
        if action == Action::Print {
            self.say_layout();
        }
    }

    fn blocks(&self) -> Vec<Block> {
        let block = |entry: &LedgerEntry| Block::new(entry.index, entry.size, entry.owner.is_none());
        self.ledger.entries().iter().map(block).collect()
    }

    fn textbook_lines(&self) -> Vec<String> {
        vec![self.ledger.to_string()]
    }

    fn take_messages(&mut self) -> Vec<String> {
        std::mem::take(&mut self.messages)
    }

    fn say_layouts(&mut self) {
        self.says_layouts = true;
        self.say_layout();
    }
}
