//! What `misuse` prints.

use heapquake_driver::internal::show_size;

use super::paragraph;
use super::table::{Row, heading, render};
use crate::misuse::{Attempt, MISTAKES, Outcome, SIZES};

fn word(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Stopped => "stopped",
        Outcome::Reported => "reported",
        Outcome::Crashed => "crashed",
        Outcome::Hung => "hung",
        Outcome::Unnoticed => "unnoticed",
        Outcome::NotTried => "not tried",
    }
}

fn count(attempts: &[Attempt], outcomes: &[Outcome]) -> String {
    attempts.iter().filter(|attempt| outcomes.contains(&attempt.outcome)).count().to_string()
}

/// `attempts` are in the order of allocators, then mistakes, then sizes.
pub(crate) fn misuse(attempts: &[Attempt]) -> String {
    let sizes = SIZES.map(|size| show_size(size as u64));
    let titles: Vec<&str> = ["mistake"].into_iter().chain(sizes.iter().map(String::as_str)).collect();
    let mut text = String::new();
    let mut totals = Vec::new();
    for own in attempts.chunks(MISTAKES.len() * SIZES.len()) {
        let outcomes = |sized: &[Attempt]| {
            Row::Figures(sized.iter().map(|attempt| word(attempt.outcome).to_owned().into()).collect())
        };
        text += &heading(&own[0].allocator);
        text += &render(
            &titles,
            &own.chunks(SIZES.len()).map(|sized| (sized[0].mistake, outcomes(sized))).collect::<Vec<_>>(),
        );
        if let Some(attempt) = own.iter().find(|attempt| attempt.outcome == Outcome::NotTried) {
            let ending = attempt.ending.as_deref().unwrap_or("hung");
            text += &paragraph("  ", &format!("The process {ending} before its mistake. {}", attempt.message));
        }
        let kinds =
            [&[Outcome::Stopped, Outcome::Reported][..], &[Outcome::Crashed, Outcome::Hung], &[Outcome::Unnoticed]];
        totals.push((&*own[0].allocator, Row::Figures(kinds.map(|kind| count(own, kind).into()).into())));
    }
    text += &heading(&format!("Of {} mistakes", MISTAKES.len() * SIZES.len()));
    text += &render(&["allocator", "with a message", "crashed or hung", "unnoticed"], &totals);
    let legend = "Stopped: the allocator ended the program with a message. Reported: it wrote one and went on. Crashed: the \
                  program died without one. Unnoticed: it made a thousand more calls as if all were well. No allocator \
                  owes a program any of this.";
    text + "\n" + &paragraph("", legend)
}
