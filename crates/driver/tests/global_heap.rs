//! A bounded heap that the driver's own memory comes from.

use heapquake_alloc::{Lazy, Locked, Region, SpinLock, Tlsf};

#[global_allocator]
static HEAP: Lazy<Locked<Tlsf, SpinLock>> = Lazy::new(|| Ok(Locked::new(Tlsf::new(Region::anonymous(64 << 20)?)?)));

#[test]
fn it_passes() {
    heapquake_driver::Check::new().seeds(1).duration(std::time::Duration::from_secs(1)).run(&HEAP).unwrap();
}
