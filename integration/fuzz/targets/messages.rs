//! Three nodes that can sign anything talk to a fourth. Nothing is promised with so many faults, except that it
//! does not panic, hang, or write a chain that it cannot open again.
#![no_main]

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use chain::{Action, Event, Message, Opened, Sender};
use fabric_protos::common::HeaderType;
use fabric_protos::{Digest, block, sha256};
use ledger::{Disk, Ledger, MemoryDisk};
use mir::{Kind, Summary};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let disk: Arc<dyn Disk> = Arc::new(MemoryDisk::new(0));
    let (mut ledger, mut opened) = fuzz::open(&disk).unwrap();
    let (mut now, mut rest) = (Duration::ZERO, input);
    settle(&mut ledger, &mut opened, now);
    while let Ok(((senders, pause, mut message), tail)) = postcard::take_from_bytes::<(u8, u8, Message)>(rest) {
        rest = tail;
        now += Duration::from_millis(pause.into()) * 4;
        if senders & 1 == 0 {
            make_plausible(&mut message, senders >> 4);
        }
        for key in (1..4).filter(|node| senders >> node & 1 == 1).map(fuzz::key) {
            let from = Sender::Caller { msp_key: key, tls_key: key };
            opened.chain.handle(now, Event::Message { from, message: message.clone() });
            settle(&mut ledger, &mut opened, now);
        }
    }
    drop((ledger, opened));
    let (mut ledger, mut opened) = fuzz::open(&disk).expect("the node opens what it wrote");
    settle(&mut ledger, &mut opened, now);
});

/// Fills in the hashes that no fuzzer could guess, for one of a few batches.
fn make_plausible(message: &mut Message, batch: u8) {
    let envelope = fuzz::envelope(HeaderType::EndorserTransaction, vec![batch].into());
    let body = vec![envelope.bytes().clone()];
    let kind = if batch == 1 { Kind::Config } else { Kind::Ordinary };
    let full = Summary::new(kind, vec![sha256(envelope.payload())], block::data_hash(&body), body[0].len() as u64);
    let real = if batch == 0 { Summary::empty() } else { full };
    let origin: Digest = block::header_hash(fuzz::GENESIS.header.as_ref().unwrap());
    match message {
        Message::Heartbeat(heartbeat) => heartbeat.mir.iter_mut().for_each(|(era, _)| *era = origin),
        Message::Mir { era, message } => {
            *era = origin;
            match message {
                mir::Message::Propose { summary, vote } => (vote.claim.digest, *summary) = (real.digest(), real),
                mir::Message::Prepare(mir::Vote { claim, .. }) | mir::Message::Commit(claim) => {
                    claim.digest = real.digest()
                }
                mir::Message::Decided { digests, .. } => digests.fill(real.digest()),
                mir::Message::Summary { summary, .. } => *summary = real,
                _ => {}
            }
        }
        Message::Lto(lto::Message::Forward { envelopes, .. }) => *envelopes = body,
        Message::Lto(lto::Message::Parts { fetch, envelopes }) => (fetch.key, *envelopes) = (real.digest(), body),
        Message::Blocks { blocks, .. } => blocks.iter_mut().for_each(|block| block.summary = real.clone()),
        _ => {}
    }
}

/// Performs the chain's actions until it has no more.
fn settle(ledger: &mut Ledger, Opened { chain, votes, intake }: &mut Opened, now: Duration) {
    let mut actions = VecDeque::from(chain.poll(now));
    while let Some(action) = actions.pop_front() {
        let event = match action {
            Action::Run(job) => Event::Done(job.run(&ledger.reader())),
            Action::WriteLedger(write) => write.run(ledger, votes).map(|()| Event::LedgerSynced).unwrap(),
            Action::WriteIntake(write) => write.run(intake).map(|()| Event::IntakeSynced).unwrap(),
            _ => continue,
        };
        chain.handle(now, event);
        actions.extend(chain.poll(now));
    }
    chain.report();
}
