//! The machine-specific part, on a processor for which there is none.

use std::ffi::c_void;

use super::Instruction;

pub(crate) const IS_SUPPORTED: bool = false;
pub(super) const BREAKPOINT: u8 = 0;

pub(super) fn decode(_: &[u8], _: u64) -> Vec<Instruction> {
    Vec::new()
}

pub(super) unsafe fn registers(_: *mut c_void) -> super::exchange::Registers {
    Default::default()
}

pub(super) unsafe fn probe(_: *mut c_void) -> super::Probe {
    super::Probe { is_waiting: false, is_at_a_system_call: false, instruction: 0, registers: 0 }
}
