use std::fs;

use fabric_protos::common::{Block, BlockData};
use prost::Message;
use prost::encoding::encode_varint;
use tempfile::TempDir;

use super::Chain;
use crate::stock::{self, Blocks};
use crate::{Damage, Error};

fn blocks() -> Vec<Block> {
    let Chain { blocks, bodies } = Chain::new(6);
    let whole = blocks.into_iter().zip(bodies).map(|(sealed, (_, data))| Block {
        header: Some(sealed.header),
        data: Some(BlockData { data }),
        metadata: Some(sealed.metadata),
    });
    whole.collect()
}

fn put(bytes: &mut Vec<u8>, field: &[u8]) {
    encode_varint(field.len() as u64, bytes);
    bytes.extend(field);
}

fn file(blocks: &[Block]) -> Vec<u8> {
    let mut file = Vec::new();
    for Block { header, data, metadata } in blocks.iter().cloned() {
        let (header, mut record) = (header.unwrap(), Vec::new());
        encode_varint(header.number, &mut record);
        put(&mut record, &header.data_hash);
        put(&mut record, &header.previous_hash);
        for list in [data.unwrap().data, metadata.unwrap().metadata] {
            encode_varint(list.len() as u64, &mut record);
            list.iter().for_each(|entry| put(&mut record, entry));
        }
        put(&mut file, &record);
    }
    file
}

fn location(files: &[&[u8]]) -> TempDir {
    let location = tempfile::tempdir().unwrap();
    let folder = location.path().join("chains/one");
    fs::create_dir_all(&folder).unwrap();
    (0..).zip(files).for_each(|(i, bytes)| fs::write(folder.join(format!("blockfile_{i:06}")), bytes).unwrap());
    location
}

fn read(files: &[&[u8]], from: u64) -> Result<Vec<Block>, Error> {
    Blocks::open(location(files).path(), "one", from)?.collect()
}

fn damage(files: &[&[u8]]) -> (String, u64) {
    let Err(Error::Damaged(Damage { path, offset, .. })) = read(files, 0) else { panic!("no damage was found") };
    (path.file_name().unwrap().to_string_lossy().into(), offset)
}

#[test]
fn blocks_stream_across_files_from_any_number() {
    let blocks = blocks();
    let (first, second) = (file(&blocks[..4]), file(&blocks[4..]));
    for from in 0..=6 {
        assert_eq!(read(&[&first, &second, &[]], from).unwrap(), blocks[from as usize..]);
    }
    let location = location(&[&first, &second]);
    let mut stream = Blocks::open(location.path(), "one", 3).unwrap();
    stream.next();
    assert_eq!((stream.done_bytes(), stream.total_bytes()), (first.len() as u64, (first.len() + second.len()) as u64));
}

#[test]
fn a_partial_record_is_ignored_only_at_the_very_end() {
    let blocks = blocks();
    let (whole, start) = (file(&blocks[..4]), file(&blocks[..3]).len());
    for length in start + 1..whole.len() {
        assert_eq!(read(&[&whole[..length]], 0).unwrap(), blocks[..3]);
        assert_eq!(damage(&[&whole[..length], &file(&blocks[4..])]), ("blockfile_000000".into(), start as u64));
    }
}

#[test]
fn damage_names_its_file_and_offset() {
    let blocks = blocks();
    let (first, second) = (file(&blocks[..2]), file(&blocks[2..]));
    assert_eq!(damage(&[&first, &file(&blocks[3..])]), ("blockfile_000001".into(), 0));
    assert_eq!(damage(&[&[&first[..], &[0xff; 9], &[1]].concat()]), ("blockfile_000000".into(), first.len() as u64));
    // A length that has grown must not pass for a partial record, which would drop the blocks after it.
    let overlong = [&[0xff, 0x7f], &second[2..]].concat();
    assert_eq!(damage(&[&first, &overlong]), ("blockfile_000001".into(), 0));
    let countless = [12, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    assert_eq!(damage(&[&countless]), ("blockfile_000000".into(), 0));
}

#[test]
fn channels_and_pending_operations_are_listed() {
    let location = location(&[]);
    let (path, block) = (location.path(), blocks().remove(0));
    assert_eq!(stock::pending_joins(path).unwrap(), [""; 0]);
    for (name, bytes) in
        [("join/a.b.join", block.encode_to_vec()), ("join/c.join~", vec![]), ("remove/d.remove", vec![])]
    {
        let file = path.join("pendingops").join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, bytes).unwrap();
    }
    assert_eq!(stock::channels(path).unwrap(), ["one"]);
    assert_eq!(stock::pending_joins(path).unwrap(), ["a.b"]);
    assert_eq!(stock::pending_removals(path).unwrap(), ["d"]);
    assert_eq!(stock::join_block(path, "a.b").unwrap(), block);
}
