//! What earlier releases wrote must go on opening.

use heapquake_driver::Results;

const FORMAT_1: &str = include_str!("../samples/result-1.json");

#[test]
fn a_format_1_result_opens_whole() {
    let reread: serde_json::Value = serde_json::from_str(&Results::from_json(FORMAT_1).unwrap().to_json()).unwrap();
    assert_eq!(reread, serde_json::from_str::<serde_json::Value>(FORMAT_1).unwrap());
}

#[test]
fn a_truncated_foreign_or_newer_result_gets_a_clear_error() {
    let error = |text: &str| Results::from_json(text).unwrap_err().to_string();
    assert!(error(&FORMAT_1[..FORMAT_1.len() / 2]).contains("cut short"));
    assert!(error("{\"name\": 1}").contains("not a Heapquake result"));
    assert!(error("{\"format\": 2, \"runs\": 7}").contains("newer than this release"));
}

#[test]
fn a_result_with_no_figures_takes_the_method_of_the_one_that_it_is_merged_with() {
    let measured: heapquake_driver::Results = serde_json::from_str(include_str!("../samples/result-1.json")).unwrap();
    let mut checked = measured.clone();
    checked.harness = None;
    checked.method = measured.method + 1;
    let merged = checked.merge(measured.clone());
    assert_eq!((merged.method, merged.notes), (measured.method, measured.notes));
}
