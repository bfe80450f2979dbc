//! Whether a bounded heap, with everything freed, can give what it could when new.

use crate::engine::factory::Subject;
use crate::fault::{Fault, FaultKind, Rule};
use crate::system::link::Link;

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) struct Capacity {
    /// The largest request that a new heap serves.
    pub(crate) largest: u64,
    /// How many of those it holds.
    pub(crate) times: u64,
}

impl Capacity {
    /// The capacity of `subject`, which is still new. `self` was measured on another instance, whose region may
    /// have been aligned otherwise, or before other threads took blocks from it.
    pub(in crate::engine) fn of(self, subject: &dyn Subject, link: &Link) -> Option<Self> {
        let less = |step: u8| self.largest.saturating_sub((1 << step) - 1);
        let step =
            link.ask_in_a_copy(|| (0..63).find(|&step| less(step) == 0 || subject.serves(less(step))).unwrap_or(63))?;
        Some(Self { largest: less(step), ..self }).filter(|own| own.largest > 0)
    }

    /// A heap that holds many such blocks is asked once more than that, in case it reuses none.
    pub(in crate::engine) fn check(self, subject: &dyn Subject, link: &Link) -> Result<(), Fault> {
        let requests = if self.times > 1 { self.times + 1 } else { 1 };
        let is_refused = |_: &u64| {
            link.status_page.beat();
            !subject.serves(self.largest)
        };
        let Some(served) = (0..requests).find(is_refused) else { return Ok(()) };
        let mut message =
            format!("with every block freed, a request for {} bytes fails, which the new heap served", self.largest);
        if served > 0 {
            message += &format!(" (after {served} like it, each freed at once)");
        }
        Err(Fault::new(FaultKind::LostCapacity, message).breaking(Rule::Capacity))
    }
}
