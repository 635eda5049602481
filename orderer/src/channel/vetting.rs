//! Holds back a client's config update that changes the consenters, until a quorum of the new ones has answered.

use std::sync::Arc;

use chain::Refusal;
use fabric_protos::common::Status;
use tokio::task::JoinSet;
use tracing::{Instrument, warn};

use super::driver::Offer;
use super::inbox::Inbox;
use super::{Context, Input, Receipt};
use crate::cluster;

/// Any writer can send a signed update again and again, and each makes connections.
const AT_ONCE: usize = 16;

pub struct Vetting {
    context: Arc<Context>,
    inbox: Inbox,
    tasks: JoinSet<()>,
}

impl Vetting {
    pub fn new(context: Arc<Context>, inbox: Inbox) -> Self {
        Self { context, inbox, tasks: JoinSet::new() }
    }

    /// An update is always the last request of its offer.
    pub fn concerns(&self, offer: &Offer) -> bool {
        offer.requests.back().is_some_and(|request| request.new_consenters().is_some())
    }

    /// The offer comes back as [`Input::Vetted`], unless it is refused here.
    pub fn start(&mut self, mut offer: Offer) {
        while self.tasks.try_join_next().is_some() {}
        if offer.requests.len() > 1 {
            // The stream offers the update again, once those before it are answered.
            offer.requests.pop_back();
            _ = self.inbox.send(Input::Vetted(offer));
            return;
        }
        if self.tasks.len() >= AT_ONCE {
            return refuse(offer, "too many updates of the consenters are being checked: send it again".into());
        }
        self.tasks.spawn(vet(self.context.clone(), self.inbox.clone(), offer).in_current_span());
    }
}

async fn vet(context: Arc<Context>, inbox: Inbox, offer: Offer) {
    let new = offer.requests.back().and_then(|update| update.new_consenters()).cloned().unwrap_or_default();
    match cluster::vet(&context.keyring, offer.rules.config().consenters(), &new).await {
        Err(cause) if !context.settings.mir.force_update => return refuse(offer, cause),
        Err(cause) => warn!("Mir.ForceUpdate is set, so an update is admitted although {cause}"),
        Ok(()) => {}
    }
    _ = inbox.send(Input::Vetted(offer));
}

fn refuse(offer: Offer, info: String) {
    _ = offer.reply.send(Receipt { accepted: 0, refusal: Some(Refusal { status: Status::ServiceUnavailable, info }) });
}
