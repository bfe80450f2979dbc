//! The `Allocator` trait, in each release of allocator-api2 that allocators implement.

use std::alloc::Layout;
use std::ptr::NonNull;

use sealed::AllocatorApi;

/// A type that implements `Allocator` of allocator-api2 0.2, 0.3 or 0.4, itself or through a reference.
/// The compiler infers `Release`.
pub trait AnyAllocator<Release>: AllocatorApi<Release> {}

impl<Release, A: AllocatorApi<Release>> AnyAllocator<Release> for A {}

pub(super) mod sealed {
    use std::alloc::Layout;
    use std::ptr::NonNull;

    /// Only this crate can implement it, so it carries the promise of `Allocator`.
    pub trait AllocatorApi<Release> {
        #[doc(hidden)]
        fn request(&self, layout: Layout, zeroed: bool) -> Option<NonNull<[u8]>>;

        /// # Safety
        /// `block` is live, and `layout` fits it.
        #[doc(hidden)]
        unsafe fn give_back(&self, block: NonNull<u8>, layout: Layout);

        /// # Safety
        /// `block` is live, and `old` fits it.
        #[doc(hidden)]
        unsafe fn change(&self, block: NonNull<u8>, old: Layout, new: Layout, zeroed: bool) -> Option<NonNull<[u8]>>;
    }

    pub struct Release2;
    pub struct Release3;
    pub struct Release4;
}

macro_rules! for_release {
    ($release:ty, $allocator:path) => {
        impl<A> AllocatorApi<$release> for A
        where
            for<'a> &'a A: $allocator,
        {
            fn request(&self, layout: Layout, zeroed: bool) -> Option<NonNull<[u8]>> {
                use $allocator as Api;
                if zeroed { Api::allocate_zeroed(&self, layout).ok() } else { Api::allocate(&self, layout).ok() }
            }

            unsafe fn give_back(&self, block: NonNull<u8>, layout: Layout) {
                use $allocator as Api;
                // SAFETY: the caller's promise.
                unsafe { Api::deallocate(&self, block, layout) }
            }

            unsafe fn change(
                &self,
                block: NonNull<u8>,
                old: Layout,
                new: Layout,
                zeroed: bool,
            ) -> Option<NonNull<[u8]>> {
                use $allocator as Api;
                // Both `grow` and `shrink` accept an unchanged size, so odd sizes go to one and even sizes to
                // the other.
                let shrinks = new.size() < old.size() || (new.size() == old.size() && new.size() % 2 == 1 && !zeroed);
                // SAFETY: the caller's promise, and the sizes suit each call.
                unsafe {
                    match (shrinks, zeroed) {
                        (true, _) => Api::shrink(&self, block, old, new).ok(),
                        (false, true) => Api::grow_zeroed(&self, block, old, new).ok(),
                        (false, false) => Api::grow(&self, block, old, new).ok(),
                    }
                }
            }
        }
    };
}

for_release!(sealed::Release2, allocator_api2::alloc::Allocator);
for_release!(sealed::Release3, allocator_api3::alloc::Allocator);
for_release!(sealed::Release4, allocator_api4::alloc::Allocator);
