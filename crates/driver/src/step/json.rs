//! Steps as lines of JSON.

use heapquake_alloc::Block;
use serde_json::json;

use super::player::{Outcome, StepPlayer};
use crate::event::Action;

pub(super) fn line(player: &StepPlayer, action: Action, outcome: Outcome) -> String {
    let op = action.word();
    let object = if action == Action::Print {
        let show = |block: &Block| {
            format!(r#"{{"offset": {}, "size": {}, "free": {}}}"#, block.offset, block.size, block.free)
        };
        let blocks: Vec<_> = player.heap.blocks().iter().map(show).collect();
        format!(r#"{{"op": "{op}", "blocks": [{}]}}"#, blocks.join(", "))
    } else {
        format!(r#"{{"op": "{op}", "ok": {}, "offset": {}}}"#, outcome.succeeded(), json!(outcome.pointer()))
    };
    object + "\n"
}
