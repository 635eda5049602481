const FILES: [&str; 9] =
    ["common", "policies", "channel_values", "msp", "orderer", "etcdraft", "smartbft", "peer", "idemix"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=proto");
    let descriptors = protox::compile(FILES.map(|name| format!("{name}.proto")), ["proto"])?;
    // Sorted maps make a message serialize to the same bytes on every node.
    tonic_prost_build::Config::new().bytes(["."]).btree_map(["."]).compile_fds(descriptors)?;
    Ok(())
}
