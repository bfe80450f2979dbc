//! Markup that several parts of the page use.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::report::charts::Colours;
use crate::words::Table;

/// Even if a name slipped through as markup, it could load nothing.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; img-src data:";

/// `style` comes after the rules that all pages share.
pub(super) fn styled_document(title: &str, style: &'static str, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                link rel="icon" href="data:,";
                title { "Heapquake: " (title) }
                style { (PreEscaped(include_str!("page.css"))) (PreEscaped(style)) }
            }
            body {
                header {
                    h1 { "Heapquake" }
                    button #theme type="button" { "Light or dark" }
                }
                (body)
                script { (PreEscaped(include_str!("page.js"))) }
            }
        }
    };
    page.into_string() + "\n"
}

pub(in crate::report) fn name(allocator: &str, colours: &Colours) -> Markup {
    html! { i.swatch style={ "background:" (colours.hex(allocator)) } {} (allocator) }
}

pub(super) fn figure(caption: &str, svg: String) -> Markup {
    html! { figure { figcaption { (caption) } (PreEscaped(svg)) } }
}

pub(super) fn table(Table { titles, rows }: &Table, colours: &Colours) -> Markup {
    html! {
        div.scroll { table.sortable {
            thead { tr { @for title in titles { th { (title) } } } }
            tbody { @for (allocator, figures) in rows {
                tr {
                    td { (name(allocator, colours)) }
                    @for figure in figures { td.best[figure.leads] data-value=[figure.value] { (figure.text) } }
                }
            } }
        } }
    }
}
