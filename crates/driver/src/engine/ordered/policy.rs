//! What the player asks of whoever chooses the order of the operations.

use super::thread_table::{Move, ThreadTable};
use crate::code::exchange::Registers;

/// Chooses which thread goes next, and where one is held. It runs in signal handlers too, so it must not allocate.
pub(super) trait Policy: Send {
    fn seats(&self) -> usize;
    fn slots(&self) -> usize;
    fn live_bytes(&self) -> u64;

    /// `None` ends a round, and is for when no thread is in the middle of an operation.
    fn next(&mut self, table: &mut ThreadTable) -> Option<Move>;

    /// Whether the thread in `seat` is held at the breakpoint that it has hit.
    fn holds(&mut self, table: &ThreadTable, seat: usize, offset: u32, registers: &Registers) -> bool;

    /// Starts or stops making the same calls with no exits and no holds. Returns whether that differs.
    fn use_control(&mut self, yes: bool) -> bool;
}
