//! Size classes: steps of 16 bytes up to 128, then four to each doubling.
//!
//! A size that is a multiple of a power of two falls in a class that is one too, so rounding a
//! request up to its alignment finds a class whose objects are all aligned.

/// The smallest class that holds `size` bytes.
#[inline]
pub(crate) const fn class_of(size: usize) -> usize {
    let last = size.saturating_sub(1);
    let doubling = (last | 64).ilog2() as usize;
    (doubling - 6) * 4 + (last >> (doubling - 2))
}

/// The bytes in an object of `class`.
#[inline]
pub(crate) const fn size_of_class(class: usize) -> usize {
    if class < 8 { (class + 1) * 16 } else { (class % 4 + 5) << (class / 4 + 3) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_class_and_keeps_its_alignment() {
        for size in 1..300_000usize {
            let class = class_of(size);
            assert!(size_of_class(class) >= size);
            assert!(class == 0 || size_of_class(class - 1) < size);
            assert!(size_of_class(class).trailing_zeros() >= size.trailing_zeros());
        }
    }
}
