use protobuf_codegen::{Codegen, Customize};

fn main() {
    println!("cargo:rerun-if-changed=proto");
    // Sorted maps make a config serialize to the same bytes on every node.
    let style = Customize::default().btreemaps(true).lite_runtime(true);
    Codegen::new()
        .pure()
        .include("proto")
        .input("proto/tree.proto")
        .customize(style)
        .cargo_out_dir("proto")
        .run_from_script();
}
