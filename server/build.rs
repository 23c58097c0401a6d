//! Compiles the `.proto` files, with no `protoc`.

use std::{env, error::Error, fs, path::Path};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["service.proto", "outlast.proto"], ["proto"])?;
    fs::write(Path::new(&env::var("OUT_DIR")?).join("descriptors.bin"), files.encode_to_vec())?;
    prost_build::Config::new().btree_map(["."]).default_package_filename("durabletask").compile_fds(files)?;
    Ok(())
}
