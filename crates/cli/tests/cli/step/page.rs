//! The page of `step --html`.

use serde_json::{Value, json};

use super::{EVERY_OPERATION, HEAPS};
use crate::Desk;

fn steps_of(page: &str) -> Vec<Value> {
    let (_, data) = page.split_once(r#"type="application/json">"#).unwrap();
    serde_json::from_str(data.split_once("</script>").unwrap().0).unwrap()
}

/// The blocks after `steps`, put together as the page's script does.
fn replay(steps: &[Value]) -> Vec<Value> {
    let place = |value: &Value| value.as_u64().unwrap() as usize;
    let mut blocks = Vec::new();
    for step in steps {
        for removed in step["removed"].as_array().unwrap().iter().rev() {
            blocks.remove(place(removed));
        }
        for added in step["added"].as_array().unwrap() {
            blocks.insert(place(&added[0]), added.clone());
        }
    }
    blocks
}

#[test]
fn the_changes_in_a_page_add_up_to_the_heap() {
    let desk = Desk::new();
    desk.write("s", EVERY_OPERATION);
    for heap in HEAPS {
        let options = format!("s -a {heap} --heap-size 64k");
        let page = desk.heapquake(&format!("step {options} --html")).exits(0).stdout;
        assert_eq!(page.contains(r#"id="tree""#), heap == "buddy");
        let blocks = replay(&steps_of(&page));
        let end = |block: &Value| block[1].as_u64().unwrap() + block[2].as_u64().unwrap();
        assert!(blocks.windows(2).all(|pair| pair[1][1] == end(&pair[0])), "{heap}: {blocks:?}");

        let printed = super::steps(&desk, &options).pop().unwrap();
        let walked = printed["blocks"].as_array().unwrap().iter().filter(|block| block["free"] == false);
        let drawn = blocks.iter().filter(|block| block[4] == "used");
        assert!(drawn.map(|block| &block[1]).eq(walked.map(|block| &block["offset"])), "{heap}: {blocks:?}");
    }
}

#[test]
fn a_page_is_self_contained_and_keeps_a_users_text_as_text() {
    let desk = Desk::new();
    desk.write("<em>.script", "# <!--<script>\nmalloc </script><em> 8 # <em>&amp;\n");
    assert_eq!(desk.heapquake("step <em>.script --html -o page.html").exits(0).stdout, "");
    let page = desk.read("page.html");
    for markup in ["<em>", "<!--", "http:", "https:", " src="] {
        assert!(!page.contains(markup), "{markup}");
    }
    assert!(page.contains("&lt;em&gt;.script on first-fit"));
    let steps = steps_of(&page);
    assert_eq!(steps[0]["comments"], json!(["<!--<script>"]));
    assert_eq!(steps[1]["comments"], json!(["<em>&amp;"]));
    assert_eq!(steps[1]["operation"], "malloc </script><em> 8");
}

#[test]
fn an_input_too_large_for_a_page_is_refused_with_the_limit() {
    let desk = Desk::new();
    desk.write("long.script", "print\n".repeat(25_001));
    for input in ["long.script", "git-log"] {
        desk.heapquake(&format!("step {input} --html -o page.html")).refuses("a page holds at most 25000 operations");
        assert!(!desk.path("page.html").exists());
        let start = desk.heapquake(&format!("step {input} --html --ops 20")).exits(0).stdout;
        assert_eq!(steps_of(&start).len(), 21);
    }
    desk.heapquake("step ledger-example --html --heap-size 1EiB").refuses("at most 8 PiB");
}
