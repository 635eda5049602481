//! A node's disk fills up, and later has room again.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Instant;

use channel_config::Shape;
use network_tests::{Cleanup, Network, command};

use crate::Options;

/// Only what is written takes memory.
const DISK_SIZE: &str = "size=512m";
/// Left free, so that it is one of the node's own writes that meets the end.
const HEADROOM: u64 = 256 << 10;

pub fn run(options: &Options) {
    println!("\nA node's disk is full for {} s", options.outage);
    for size in [1, 4] {
        let network = Network::write(Shape::Bft, size, 0);
        let (victim, witness) = (&network.nodes[size - 1], &network.nodes[0]);
        let _mounted = match mount(&victim.data()) {
            Ok(mounted) => mounted,
            Err(cause) => return println!("######## SKIPPED: mounting a tmpfs needs root on Linux: {cause} ########"),
        };
        let channel = network.launch();
        let load = options.steady_load(&channel, &network.nodes);
        load.advance(options.rate as usize);

        let ballast = victim.data().join("ballast");
        fill(&ballast);
        let complaint = victim.await_health(503);
        options.sit_out_the_fault();
        fs::remove_file(ballast).unwrap();
        let freed = Instant::now();
        victim.await_health(200);
        channel.submit(victim, "there is room again");
        let accepts = freed.elapsed().as_secs_f64();
        channel.await_voting(witness, victim);
        let votes = freed.elapsed().as_secs_f64();

        load.advance(options.rate as usize);
        drop(load);
        // What was written around the failure must also be readable from the disk.
        victim.kill();
        victim.start();
        channel.verify(&network.nodes);
        println!("  one node of {size}: /healthz/channels said {}", complaint.trim());
        println!("    with room again, and no restart, it accepts after {accepts:.1} s and votes after {votes:.1} s");
        println!("    all {} acknowledged transactions are ordered", channel.acknowledged());
    }
}

/// The folder is unmounted however the drill ends.
fn mount(folder: &Path) -> Result<Cleanup, String> {
    fs::create_dir(folder).unwrap();
    let mounted = command("mount").args(["-t", "tmpfs", "-o", DISK_SIZE, "tmpfs"]).arg(folder).output();
    match mounted.map_err(|error| error.to_string())? {
        output if output.status.success() => Ok(Cleanup::new(r#"umount -l "$1""#, &[folder])),
        output => Err(String::from_utf8_lossy(&output.stderr).lines().next().unwrap_or_default().to_owned()),
    }
}

fn fill(ballast: &Path) {
    let mut file = File::create(ballast).unwrap();
    assert_eq!(io::copy(&mut io::repeat(0), &mut file).unwrap_err().kind(), ErrorKind::StorageFull);
    file.set_len(file.metadata().unwrap().len().saturating_sub(HEADROOM)).unwrap();
}
