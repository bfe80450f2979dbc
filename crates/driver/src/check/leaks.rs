//! Searching many steady loads for one that leaks.
//!
//! Each load is watched briefly. A load that grows is narrowed to the part that grows fastest, since a leak in one
//! of a hundred kinds of call would otherwise take minutes to tell from a cache.

use std::time::{Duration, Instant};

use crate::cell::ordered::OrderedCell;
use crate::engine::ordered::{Exploration, Source};
use crate::engine::passes::Verified;
use crate::event::{Action, Event};
use crate::system::link::Failure;

/// No further suspect is followed after this long. An allocator with a quarantine makes all of them suspect.
const TIME_FOR_SUSPECTS: Duration = Duration::from_secs(2);
/// A script is cut to this length, since it will be played in a loop.
const MOST_EVENTS: usize = 3000;
/// Half of a load holds the leak if it keeps this share of the whole load's slope.
const KEPT_SLOPE: f64 = 0.7;

/// Two loads that each do about half of what `source` does, if it can be split.
fn halves(source: &Source) -> Option<[Source; 2]> {
    match source {
        Source::Drawn(exploration) => {
            let (one, other) = exploration.sites.split_at(exploration.sites.len() / 2);
            let with = |sites: &[u32]| Source::Drawn(Exploration { sites: sites.to_vec(), ..exploration.clone() });
            (!one.is_empty()).then(|| [with(one), with(other)])
        }
        Source::Script(events) if events.iter().any(|event| event.action == Action::Exit) => None,
        Source::Script(events) => {
            let names: Vec<u32> =
                events.iter().filter(|event| event.action.allocates()).map(|event| event.name).collect();
            let middle = *names.get(names.len() / 2).filter(|_| names.len() > 4)?;
            let (one, other): (Vec<Event>, Vec<Event>) = events.iter().partition(|event| event.name < middle);
            Some([Source::Script(one), Source::Script(other)])
        }
    }
}

fn play(cell: OrderedCell, source: &Source) -> Result<Verified, Failure> {
    cell.play_any(source.clone()).map_err(|failure| match failure.shown_by(source.events()) {
        Failure::Fault(mut fault)
            if fault.kind == crate::fault::FaultKind::UnboundedGrowth && source.events().is_empty() =>
        {
            if let Some(script) = &mut fault.evidence.script {
                script.truncate(MOST_EVENTS);
            }
            fault.into()
        }
        other => other,
    })
}

pub(super) fn search(cell: OrderedCell, sources: Vec<Source>, passed: &mut dyn FnMut(Verified)) -> Result<(), Failure> {
    let quick_cell = OrderedCell { growth: cell.growth.map(|growth_limits| growth_limits.slope_only()), ..cell };
    let mut slope_of = |source: &Source| {
        let verified = play(quick_cell, source)?;
        let slope = verified.slope;
        passed(verified);
        Ok::<_, Failure>(slope)
    };
    let mut suspects = Vec::new();
    for source in sources {
        suspects.push((slope_of(&source)?, source));
    }
    suspects.retain(|(slope, _)| *slope > 0.0);
    suspects.sort_by(|(one, _), (other, _)| other.total_cmp(one));

    let (started, mut verdicts) = (Instant::now(), Vec::new());
    for (mut slope, mut source) in suspects.into_iter().take_while(|_| started.elapsed() < TIME_FOR_SUSPECTS) {
        'narrowing: while let Some(halves) = halves(&source) {
            for half in halves {
                let steeper = slope_of(&half)?;
                if steeper >= KEPT_SLOPE * slope {
                    slope = steeper.min(2.0 * slope);
                    source = half;
                    continue 'narrowing;
                }
            }
            break;
        }
        verdicts.push(play(cell, &source)?);
    }
    verdicts.into_iter().for_each(passed);
    Ok(())
}
