//! The page of `heapquake step`. Its script draws the heap from the steps' data.

use heapquake_driver::internal::Page;
use maud::{PreEscaped, html};

pub(crate) fn page(page: &Page) -> String {
    // In JSON a `<` can only be inside a string. Escaped, no name or comment can close the element.
    let steps = page.steps.replace('<', r"\u003c");
    let body = html! {
        p.totals { (page.title) }
        @for paragraph in &page.legend { p.note.legend { (paragraph) } }
        noscript { p.bad { "This page needs JavaScript. Without --html, the same steps are printed as text." } }
        nav #controls aria-label="Steps" {
            button #back type="button" title="Left arrow key" { "← Back" }
            button #forward type="button" title="Right arrow key" { "Forward →" }
            input #slider type="range" min="0" value="0" aria-label="Step";
            span #position {}
        }
        main {
            ol #listing aria-label="Operations" {}
            div {
                div #story aria-live="polite" {
                    h2 { span #operation {} span #result {} }
                    p #comments {}
                    p #sentences {}
                }
                h3 { "The heap, to scale" }
                div #bar {}
                p #axis.note { span { "0" } span #extent {} }
                @if page.is_a_tree {
                    h3 { "The tree" }
                    div #tree { svg { path {} } div {} }
                } @else {
                    h3 { "Its blocks, in order" }
                    div #blocks {}
                }
                p #colours.note {
                    span { i.swatch.used {} "used" }
                    span { i.swatch.free {} "free" }
                    span { i.swatch.overhead {} "header or overhead" }
                    span { i.swatch.changed {} "changed by this step" }
                }
                p #sums {}
                pre #textbook {}
            }
        }
        script #steps type="application/json" { (PreEscaped(steps)) }
        script type="module" { (PreEscaped(include_str!("step.js"))) }
    };
    super::parts::styled_document(&page.title, include_str!("step.css"), body)
}
