fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=proto");
    let descriptors = protox::compile(["cluster.proto", "inspect.proto"], ["proto"])?;
    tonic_prost_build::Config::new().bytes(["."]).compile_fds(descriptors)?;
    Ok(())
}
