//! `mir-orderer` under another name. Cargo builds a package's own binaries for its tests, and no other package's.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    mir_orderer::main()
}
