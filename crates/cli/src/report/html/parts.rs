//! Markup that several parts of the page use.

use maud::{Markup, PreEscaped, html};

use crate::report::charts::Colours;
use crate::words::Table;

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
