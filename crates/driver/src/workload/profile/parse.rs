//! The TOML form of a profile.

use toml::de::DeTable;

use super::fields::{Field, Fields, error_at};
use super::{FreeOrder, Length, Live, Phase, Profile, Sizes};
use crate::call::{Align, IMPOSSIBLE_SIZE};
use crate::input::InputError;
use crate::plan::{MAX_THREADS, Touch};
use crate::workload::MAX_OPS;

const PROFILE_KEYS: [&str; 12] = [
    "name",
    "description",
    "threads",
    "duration",
    "heap_size",
    "roles",
    "turnover",
    "rate",
    "touch",
    "writes",
    "idle",
    "phase",
];
/// At the top level these are the defaults of every phase, except that `ops` is the total.
const PHASE_KEYS: [&str; 9] =
    ["ops", "live", "sizes", "alignments", "mix", "growth", "free_order", "burst", "remote_free"];

const MAX_LIVE: u64 = 1 << 31;
const MAX_WRITES: u64 = 100_000;
const MAX_PHASES: usize = 64;
const MAX_NAME: usize = 200;
const DEFAULT_OPS: u64 = 1_000_000;
/// With runs of one, LIFO would free and allocate the same block for ever.
const LIFO_BURST: u64 = 64;

impl Profile {
    pub(crate) fn parse(text: &str) -> Result<Self, InputError> {
        let document = DeTable::parse(text)
            .map_err(|error| error_at(text, error.span().map_or(0, |span| span.start), error.message()))?;
        let top = Fields::new(text, document.get_ref(), 0, &[&PROFILE_KEYS[..], &PHASE_KEYS].concat())?;
        let phases = match top.get("phase") {
            Some(list) => list.list(|item| phase(Some(&item.table(&PHASE_KEYS)?), &top))?,
            None => vec![phase(None, &top)?],
        };
        if phases.len() > MAX_PHASES {
            return Err(top.required("phase")?.error(format!("a profile has at most {MAX_PHASES} phases")));
        }
        let length = match (top.optional("ops", |ops| ops.count(1, MAX_OPS))?, top.get("duration")) {
            (Some(_), Some(duration)) => return Err(duration.error("set `ops` or `duration`, not both")),
            (Some(ops), None) => Some(Length::Ops(ops)),
            (None, Some(duration)) => Some(Length::Time(duration.duration()?)),
            (None, None) => top.get("phase").is_none().then_some(Length::Ops(DEFAULT_OPS)),
        };
        let threads = top.optional("threads", |threads| threads.count(1, MAX_THREADS as u64))?.unwrap_or(1);
        let roles = top.optional("roles", |field| roles(field, &phases))?.unwrap_or(Roles::Alike);
        let touch = Touch {
            every_page: top
                .optional("touch", |touch| touch.choice(&[("every-page", true), ("first-byte", false)]))?
                .unwrap_or(true),
            writes: top.optional("writes", |writes| writes.count(1, MAX_WRITES))?.unwrap_or(1) as u32,
        };
        Ok(Self {
            touch,
            idle: top.optional("idle", Field::duration)?.unwrap_or_default(),
            in_turn: roles == Roles::InTurn,
            name: top.optional("name", name)?,
            description: top.optional("description", Field::word)?.unwrap_or_default().to_owned(),
            heap_size: top.optional("heap_size", |size| size.within(size.size()?, 1, IMPOSSIBLE_SIZE))?,
            producer_consumer: roles == Roles::ProducerConsumer,
            turnover: top.optional("turnover", |ops| ops.count(1, MAX_OPS))?,
            rate: top.optional("rate", |rate| rate.count(1, 1_000_000_000))?,
            ..Self::new(threads as usize, length, phases)
        })
    }
}

fn name(field: Field) -> Result<String, InputError> {
    let name = field.word()?.trim();
    if name.is_empty() || name.chars().count() > MAX_NAME || name.contains(char::is_control) {
        return Err(field.error(format!("expected 1 to {MAX_NAME} characters on one line")));
    }
    Ok(name.to_owned())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Roles {
    Alike,
    ProducerConsumer,
    InTurn,
}

fn roles(field: Field, phases: &[Phase]) -> Result<Roles, InputError> {
    let roles = field.choice(&[
        ("alike", Roles::Alike),
        ("producer-consumer", Roles::ProducerConsumer),
        ("in-turn", Roles::InTurn),
    ])?;
    let plain = |phase: &Phase| {
        phase.realloc == 0.0 && phase.remote_free == 0.0 && phase.burst == 1 && phase.free_order != FreeOrder::Lifo
    };
    if roles == Roles::InTurn && !matches!(phases, [only] if plain(only)) {
        return Err(field.error("threads that take turns have one phase, with no realloc, remote_free, burst or LIFO"));
    }
    if roles == Roles::ProducerConsumer && !phases.iter().all(|phase| plain(phase) && phase.live == phases[0].live) {
        return Err(
            field.error("producers feed one queue of `live` blocks, with no realloc, remote_free, burst or LIFO")
        );
    }
    Ok(roles)
}

fn phase<'t>(own: Option<&Fields<'t>>, top: &Fields<'t>) -> Result<Phase, InputError> {
    let get = |key| own.and_then(|own| own.get(key)).or_else(|| top.get(key));
    let required = |key| get(key).map_or_else(|| own.unwrap_or(top).required(key), Ok);
    let mut phase = Phase::new(live(required("live")?)?, sizes(required("sizes")?)?);
    if let Some(own) = own {
        phase.ops = Some(own.optional("ops", |ops| ops.count(0, MAX_OPS))?.unwrap_or(0));
    }
    if let Some(field) = get("alignments") {
        phase.alignments = field.list(alignment)?;
    }
    if let Some(field) = get("mix") {
        (phase.calloc, phase.realloc) = mix(field)?;
    }
    if let Some(field) = get("growth") {
        phase.growth = Some(field.number(1.0, 1024.0)?);
        if phase.realloc == 0.0 {
            return Err(field.error("it applies to realloc, which [mix] gives no weight"));
        }
    }
    if let Some(field) = get("free_order") {
        phase.free_order =
            field.choice(&[("random", FreeOrder::Random), ("lifo", FreeOrder::Lifo), ("fifo", FreeOrder::Fifo)])?;
    }
    let usual_burst = if phase.free_order == FreeOrder::Lifo { LIFO_BURST } else { 1 };
    phase.burst = get("burst").map_or(Ok(usual_burst), |field| field.count(1, MAX_LIVE))?;
    phase.remote_free = get("remote_free").map_or(Ok(0.0), |field| field.number(0.0, 1.0))?;
    Ok(phase)
}

fn live(field: Field) -> Result<Live, InputError> {
    if field.word()?.trim().ends_with('%') {
        field.number(0.0, 10.0).map(Live::ShareOfHeap)
    } else {
        field.count(1, MAX_LIVE).map(Live::Blocks)
    }
}

fn alignment(field: Field) -> Result<Align, InputError> {
    let bytes = field.within(field.size()?, 1, 1 << 30)?;
    Align::new(bytes).ok_or_else(|| field.error(format!("{bytes} is not a power of two")))
}

fn weight(field: Field) -> Result<f64, InputError> {
    field.number(0.0, 1e15)
}

/// The shares of calloc and realloc.
fn mix(field: Field) -> Result<(f64, f64), InputError> {
    let table = field.table(&["malloc", "calloc", "realloc"])?;
    let of = |key| table.optional(key, weight).map(Option::unwrap_or_default);
    let (malloc, calloc, realloc) = (of("malloc")?, of("calloc")?, of("realloc")?);
    let total = malloc + calloc + realloc;
    if total > 0.0 { Ok((calloc / total, realloc / total)) } else { Err(field.error("every weight is zero")) }
}

fn sizes(field: Field) -> Result<Sizes, InputError> {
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
            let weights = listed.list(weight)?;
            if weights.len() != values.len() || weights.iter().all(|&weight| weight == 0.0) {
                return Err(listed.error(format!("expected {} weights, not all zero", values.len())));
            }
            Ok(Sizes::weighted(values.into_iter().zip(weights)))
        }
    }
}
