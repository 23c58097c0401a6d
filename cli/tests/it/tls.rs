//! Certificates and keys, as files.

use std::{fs, process::Command};

use tempfile::{TempDir, tempdir};

use crate::run::{Run, serve};

/// A folder with `a.crt`, `a.key`, `b.crt` and `b.key`.
fn two_identities() -> TempDir {
    let folder = tempdir().unwrap();
    for name in ["a", "b"] {
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        openssl(&folder, &format!("{request} -subj /CN={name} -out {name}.crt -keyout {name}.key"));
    }
    folder
}

pub(crate) fn openssl(folder: &TempDir, arguments: &str) {
    let made = Command::new("openssl").args(arguments.split(' ')).current_dir(folder).output().unwrap();
    assert!(made.status.success(), "{made:?}");
}

fn run(folder: &TempDir, certificate: &str, key: &str) -> Run {
    Run::of(&mut serve(folder, &["--tls-cert", certificate, "--tls-key", key]))
}

#[test]
fn it_reads_files_however_an_editor_saved_them() {
    let folder = two_identities();
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    let both = read("a.key") + &read("a.crt");
    let windows = format!("\u{feff}{}", both.replace('\n', "\r\n"));
    for bytes in [
        both.trim_end().as_bytes().to_vec(),
        windows.as_bytes().to_vec(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        fs::write(folder.path().join("both.pem"), bytes).unwrap();
        run(&folder, "both.pem", "both.pem").listening();
    }
}

#[test]
fn a_bad_file_is_named() {
    let folder = two_identities();
    openssl(&folder, "pkcs8 -topk8 -in a.key -passout pass:s3cret -out sealed.key");
    for (certificate, key, expected) in [
        ("missing.crt", "a.key", r#"cannot read "missing.crt""#),
        ("a.key", "a.crt", r#""a.key" has no certificate"#),
        ("a.crt", "b.crt", r#""b.crt" has no private key"#),
        ("a.crt", "sealed.key", r#""sealed.key" is encrypted"#),
        ("a.crt", "b.key", "cannot use the TLS certificate and key"),
    ] {
        let said = run(&folder, certificate, key).refusal();
        assert!(said.contains(expected), "{said}");
    }
}
