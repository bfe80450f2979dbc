//! Which bytes of a block are verified, where it would take too long or too much memory to verify all.

use std::ops::Range;

/// A block of this size is never verified in full by a check.
pub(crate) const HUGE: usize = 16 << 20;
const STRIPE: usize = 64;
const STRIPES_PER_DOUBLING: usize = 4;

/// Passes on the parts of a block of `len` bytes that hold its pattern, in order, until one gives an
/// error. Below `sparse_from` that is all of it. Each part starts at a multiple of 8.
#[inline]
pub(super) fn each_part<E>(
    len: usize,
    sparse_from: usize,
    mut visit: impl FnMut(Range<usize>) -> Result<(), E>,
) -> Result<(), E> {
    if len < sparse_from.max(16 * STRIPE) {
        return visit(0..len);
    }
    let end = if len < HUGE { 2 * STRIPE } else { 8192 };
    let tail = (len - end) / 8 * 8;
    visit(0..end)?;
    if len < HUGE {
        let middle = len / 2 / STRIPE * STRIPE;
        visit(middle..middle + STRIPE)?;
    } else {
        // The stripes do not depend on the length, so a block that shrinks keeps some. Each one
        // straddles a round offset, where a size that was cut to fewer bits ends.
        let doublings = std::iter::successors(Some(2 * end), |&from| from.checked_mul(2));
        let offsets = doublings.flat_map(|from| (from..2 * from).step_by(from / STRIPES_PER_DOUBLING));
        for offset in offsets.take_while(|&offset| offset + STRIPE <= tail) {
            visit(offset - STRIPE..offset + STRIPE)?;
        }
    }
    visit(tail..len)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_apart_and_reach_both_ends() {
        for len in [1, 1023, 1024, 5001, HUGE - 1, HUGE, (4 << 30) + 4097, (4 << 30) + 8200] {
            let mut parts = Vec::new();
            each_part::<()>(len, 1024, |part| {
                parts.push(part);
                Ok(())
            })
            .unwrap();
            assert_eq!((parts[0].start, parts[parts.len() - 1].end), (0, len));
            assert!(parts.is_sorted_by(|one, next| one.end <= next.start && next.start % 8 == 0), "{len}");
            assert!(parts.iter().map(Range::len).sum::<usize>() < 32 << 10);
        }
    }
}
