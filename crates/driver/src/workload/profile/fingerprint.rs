//! The text that stands for a profile in the hash of a stored result.
//!
//! This text is a file format. It has all that decides the calls, and no name. A setting is written only if it differs
//! from what a profile meant before that setting existed, so a new setting changes no old hash.

use super::{FreeOrder, Length, Live, Population, Profile, Roles, Sizes, ThreadGroup};

impl Profile {
    pub(crate) fn fingerprint_text(&self) -> String {
        let mut text: String = self.groups.iter().map(|group| self.group_text(group)).collect();
        if !self.has_one_rate() {
            text += &format!("rates {}", list(self.phases.iter().map(|phase| format!("{:?}", phase.rate))));
        }
        text
    }

    fn group_text(&self, group: &ThreadGroup) -> String {
        let length = match self.length {
            Some(Length::Ops(ops)) => format!("Some(Ops({ops}))"),
            Some(Length::Time(time)) => format!("Some(Time({time:?}))"),
            None => "None".to_owned(),
        };
        let phases = self.phases.iter().zip(&group.work).map(|(phase, work)| {
            let populations = work.populations.iter().map(|population| population_text(phase.ops, population));
            let weight = if self.groups.len() > 1 { format!("weight {:?}", work.weight) } else { String::new() };
            populations.collect::<String>() + &weight
        });
        format!(
            "Profile {{ name: None, description: \"\", threads: {}, length: {length}, heap_size: {:?}, \
             producer_consumer: {}, in_turn: {}, touch: Touch {{ every_page: {}, writes: {} }}, idle: {:?}, \
             turnover: {:?}, rate: {:?}, phases: {} }}",
            group.threads,
            self.heap_size,
            group.roles == Roles::ProducerConsumer,
            group.roles == Roles::InTurn,
            group.touch.every_page,
            group.touch.writes,
            self.idle,
            group.turnover,
            self.phases[0].rate,
            list(phases),
        )
    }
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(", "))
}

fn population_text(ops: Option<u64>, population: &Population) -> String {
    let Population {
        share,
        threads,
        live,
        sizes,
        alignments,
        calloc,
        realloc,
        growth,
        free_order,
        burst,
        remote_free,
        freed_by,
        queue,
    } = population;
    let live = match live {
        Live::Blocks(blocks) => format!("Blocks({blocks})"),
        Live::ShareOfHeap(share) => format!("ShareOfHeap({share:?})"),
    };
    let sizes = match sizes {
        Sizes::Uniform { min, max } => format!("Uniform {{ min: {min}, max: {max} }}"),
        Sizes::LogUniform { min, max } => format!("LogUniform {{ min: {min}, max: {max} }}"),
        Sizes::Weighted(choices) => format!("Weighted({choices:?})"),
    };
    let alignments = list(alignments.iter().map(|align| format!("Align({})", align.0)));
    let free_order = match free_order {
        FreeOrder::Random => "Random",
        FreeOrder::Lifo => "Lifo",
        FreeOrder::Fifo => "Fifo",
    };
    let mut text = format!(
        "Phase {{ ops: {ops:?}, live: {live}, sizes: {sizes}, alignments: {alignments}, calloc: {calloc:?}, \
         realloc: {realloc:?}, growth: {growth:?}, free_order: {free_order}, burst: {burst}, \
         remote_free: {remote_free:?} }}"
    );
    if *share != 1.0 || threads.is_some() {
        text += &format!("share {share:?} on {threads:?}");
    }
    if !freed_by.is_empty() {
        text += &format!("freed by {freed_by:?} through {queue}");
    }
    text
}
