/// The node's own service, of which this crate is a client.
const NODE: &str = "../orderer/proto";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed={NODE}/inspect.proto");
    let descriptors = protox::compile(["inspect.proto"], [NODE])?;
    tonic_prost_build::Config::new().bytes(["."]).compile_fds(descriptors)?;
    Ok(())
}
