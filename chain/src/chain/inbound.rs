//! Who a message is from, whether its sender may say that, and which part of the chain takes it.
//!
//! | Sender | May send |
//! |---|---|
//! | Any reader of the channel | Heartbeats, requests for blocks and bodies, and answers to what it was asked |
//! | A former consenter | Also the requests that it acknowledged |
//! | A consenter | Anything |

use mir::{Refused, require};

use super::Chain;
use crate::interface::{KeyId, Sender};
use crate::job::Wish;
use crate::message::Message;

impl Chain {
    pub(super) fn on_message(&mut self, sender: Sender, message: Message) {
        let (from, kind) = (self.key_of(sender), message.kind());
        if let Err(cause) = self.route(sender, from, message) {
            tracing::debug!(from = self.name_of_key(from), kind, "Refused a message: {cause}");
        }
    }

    /// Of a caller's two keys, the one by which a config has named it.
    fn key_of(&self, sender: Sender) -> KeyId {
        match sender {
            Sender::Dialed(key) => key,
            Sender::Caller { tls_key, .. } if self.gossip.knows(tls_key) => tls_key,
            Sender::Caller { msp_key, .. } if self.gossip.knows(msp_key) => msp_key,
            Sender::Caller { tls_key, .. } if self.history.former.contains(&tls_key) => tls_key,
            Sender::Caller { msp_key, .. } => msp_key,
        }
    }

    fn route(&mut self, sender: Sender, from: KeyId, message: Message) -> Result<(), Refused> {
        let voter = self.era.as_ref().and_then(|era| era.voter(sender)).ok_or("the sender is no consenter");
        match message {
            Message::Heartbeat(heartbeat) => {
                self.on_heartbeat(from, voter.ok(), heartbeat);
                Ok(())
            }
            Message::Mir { era, message } => self.on_mir(era, voter?, message),
            Message::Share { number, share, epoch } => self.on_share(voter?, number, epoch.0, share),
            Message::Lto(message) => {
                // Anyone else must go through Broadcast, which also checks the date and the rate.
                use lto::Message::{Copies, Forward, Offer};
                let brings_requests = matches!(message, Offer(_) | Forward { .. } | Copies { .. });
                let has_served = self.gossip.knows(from) || self.history.former.contains(&from);
                require(!brings_requests || has_served, "the sender has never been a consenter")?;
                self.on_lto(from, message)
            }
            Message::NeedBlocks { first } => self.read_for(from, Wish::BlocksFrom(first)),
            Message::Question(question) => self.read_for(from, Wish::Answer(question)),
            Message::Answer { question, origin, parts } => self.on_answer(from, question, origin, &parts),
            Message::Blocks { first, blocks, config, epochs } => {
                self.on_blocks((from, voter.ok()), first, blocks, epochs.0.unwrap_or_default(), config)
            }
            Message::StockBlocks { blocks } => self.on_whole_blocks(from, blocks),
        }
    }
}
