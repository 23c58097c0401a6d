//! JSON as people type it and save it.

use std::fs;

use crate::hub::{Hub, Ran, assert_says};

const ORDER: &str =
    "{\n  \"to\": \"Zoë \\\" 🚚\\\\\",\n  \"cents\": [1.10, 1e400, 123456789012345678901234567890]\n}\n";
const COMPACT: &str = r#"{"to":"Zoë \" 🚚\\","cents":[1.10,1e400,123456789012345678901234567890]}"#;

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_file_gives_the_same_input_however_it_was_saved() {
    let hub = Hub::idle();
    let windows = format!("\u{feff}{}", ORDER.replace('\n', "\r\n"));
    for bytes in [
        ORDER.as_bytes().to_vec(),
        windows.as_bytes().to_vec(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(ORDER, u16::to_le_bytes),
    ] {
        fs::write(hub.path("order.json"), &bytes).unwrap();
        let piped = Ran::of(&mut hub.command(&["start", "echo", "--input", "-", "--json"]), &bytes).ok();
        for started in [hub.ok("start echo --input @order.json --json"), piped] {
            assert!(started.contains(COMPACT), "{started}");
        }
    }
}

#[test]
fn numbers_come_back_from_a_worker_exactly() {
    let hub = Hub::working();
    assert_eq!(hub.run(&["start", "echo", "--input", ORDER, "--wait"]).ok().trim_end(), COMPACT);
}

#[test]
fn bad_input_is_refused_with_its_place_and_starts_nothing() {
    let hub = Hub::idle();
    let too_deep = "[".repeat(200) + &"]".repeat(200);
    for (bytes, expected) in [
        ("{\r\n  \"a\": 1,\r\n  \"éé\": x\r\n}".as_bytes(), "at line 3 column 9"),
        (b"[1,\n2,\n]", "trailing comma at line 3 column 1"),
        (b"{}\n{}", "at line 2 column 1"),
        (b"Tokyo", "Text needs quotes"),
        (b" \n", "is empty"),
        (b"[\n\"Zo\xEB\"]", "not UTF-8 at line 2 column 4"),
        (b"\xFF\xFE1\x002", "cut short"),
        (too_deep.as_bytes(), "levels of nesting"),
    ] {
        fs::write(hub.path("bad.json"), bytes).unwrap();
        assert_says(&hub.fails(2, "start echo --input @bad.json"), &[expected]);
    }
    assert_says(
        &hub.fails(2, "start echo --input @missing.json"),
        &["cannot read the file \"missing.json\""],
    );
    assert_says(&hub.fails(2, "start echo --tag a=1 --tag a=2"), &["two values"]);
    assert!(hub.ids("").is_empty());
}
