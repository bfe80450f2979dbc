//! The `sizes` table.

use super::fields::{Field, Read};
use crate::call::IMPOSSIBLE_SIZE;
use crate::workload::profile::Sizes;

pub(super) fn sizes(field: Field) -> Read<Sizes> {
    #[derive(Clone, Copy)]
    enum Shape {
        Fixed,
        Uniform,
        LogUniform,
        Weighted,
    }
    let shapes = [
        ("fixed", Shape::Fixed),
        ("uniform", Shape::Uniform),
        ("log-uniform", Shape::LogUniform),
        ("weighted", Shape::Weighted),
    ];
    let any = field.table(&["distribution", "size", "min", "max", "values", "weights"])?;
    let size = |field: Field| field.within(field.size()?, 1, IMPOSSIBLE_SIZE);
    let range = || {
        let table = field.table(&["distribution", "min", "max"])?;
        let (min, max) = (size(table.required("min")?)?, size(table.required("max")?)?);
        if min <= max {
            Ok((min, max))
        } else {
            Err(table.required("min")?.error(format!("{min} is above max, {max}")))
        }
    };
    match any.required("distribution")?.choice(&shapes)? {
        Shape::Uniform => range().map(|(min, max)| Sizes::Uniform { min, max }),
        Shape::LogUniform => range().map(|(min, max)| Sizes::LogUniform { min, max }),
        Shape::Fixed => {
            let only = size(any.required("size")?)?;
            field.table(&["distribution", "size"]).map(|_| Sizes::Uniform { min: only, max: only })
        }
        Shape::Weighted => {
            let table = field.table(&["distribution", "values", "weights"])?;
            let (values, listed) = (table.required("values")?.list(size)?, table.required("weights")?);
            let weights = listed.list(Field::weight)?;
            if weights.len() != values.len() || weights.iter().all(|&weight| weight == 0.0) {
                return Err(listed.error(format!("expected {} weights, not all zero", values.len())));
            }
            Ok(Sizes::weighted(values.into_iter().zip(weights)))
        }
    }
}
