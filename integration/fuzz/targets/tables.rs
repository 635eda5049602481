//! The tables for busy keys give aws-lc's verdict on every signature.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    msp::compare_tables_with_aws_lc(input);
});
