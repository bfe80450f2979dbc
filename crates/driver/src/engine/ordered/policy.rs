//! What the player asks of a scheduling policy.

use super::points::Point;
use super::slots::ThreadSlot;
use super::thread_table::{Move, ThreadTable};

/// Picks the thread that runs next. It is called from signal handlers too, so it must not allocate.
pub(super) trait Policy: Send {
    /// `None` ends a round, and is for when no thread is in the middle of an operation.
    fn next(&mut self, table: &mut ThreadTable) -> Option<Move>;

    /// Whether the running thread is preempted at the point that it has come to.
    fn preempts(&mut self, table: &ThreadTable, thread_slot: ThreadSlot, point: Point) -> bool;

    /// Starts or stops a control run: the same calls with no exits and no preemptions. Returns whether that differs.
    fn use_control(&mut self, yes: bool) -> bool;
}
