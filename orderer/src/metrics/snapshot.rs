//! What is read at the time of a scrape.

use chain::{Reason, Report};
use prometheus::core::{AtomicF64, AtomicI64};

use super::channel::{SIGNATURES, SIGNATURES_HELP};
use super::set::Set;
use crate::tls::OwnCertificate;

const SECONDS_A_DAY: f64 = 86_400.;

/// One channel, now.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub name: String,
    /// As the participation API spells them.
    pub relation: &'static str,
    pub status: &'static str,
    pub height: u64,
    pub missing_bodies: u64,
    /// Why the channel is unhealthy, if it is.
    pub trouble: Option<String>,
    /// What keeps this node from doing its job, healthy or not.
    pub warning: Option<String>,
    pub concerns: Vec<String>,
    pub report: Report,
    /// Whether the channel's type is `etcdraft`.
    pub is_raft: bool,
    /// Each consenter's id, and whether this node reaches it. Empty if the chain has not been asked, or is down.
    pub reachable: Vec<(u32, bool)>,
}

impl Snapshot {
    pub(super) fn series(&self) -> Set {
        let mut set = Set::new(&[("channel", &self.name)]);
        for (name, help, value) in self.gauges() {
            set.gauge::<AtomicF64>(name, help, &[]).set(value as f64);
        }
        let counters = &self.report.counters;
        for (name, help, value) in [
            ("mir_ordered_transactions_total", "Transactions in the blocks written here.", counters.transactions),
            ("mir_carried_batches_total", "Prepared batches carried over an epoch change.", counters.carried_batches),
            ("mir_stand_in_checks_total", "Batches checked in place of a late checker.", counters.stand_in_checks),
            ("mir_early_signatures_total", "Blocks signed along with the COMMIT.", counters.early_signatures),
            ("mir_transferred_blocks_total", "Blocks that came by catch-up.", counters.transferred_blocks),
            ("mir_backfilled_bodies_total", "Bodies fetched after their seal.", counters.backfilled_bodies),
            ("mir_voided_batches_total", "Batches voided for repeating a request.", counters.voided_batches),
            ("mir_invalidated_requests_total", "Requests that a later config refused.", counters.invalidated_requests),
        ] {
            set.counter(name, help, &[]).inc_by(value);
        }
        let changes = [
            ("gracious", counters.gracious_epoch_changes),
            ("ungracious", counters.ungracious_epoch_changes),
            ("resize", counters.resizes),
        ];
        for (kind, value) in changes {
            set.counter("mir_epoch_changes_total", "Epoch changes.", &[("kind", kind)]).inc_by(value);
        }
        for (name, help, counts) in [
            ("mir_suspicions_total", "Times that this node asked for another epoch.", &counters.suspicions),
            ("mir_leader_removals_total", "Leaders that lost the lead.", &counters.removals),
            ("mir_epoch_change_reasons_total", "Epoch changes of both kinds.", &counters.epoch_changes),
        ] {
            for reason in Reason::ALL {
                set.counter(name, help, &[("reason", reason.label())]).inc_by(counts.of(reason));
            }
        }
        set.counter(SIGNATURES, SIGNATURES_HELP, &[("stage", "ordering")]).inc_by(counters.client_signatures);
        for &(id, is_reachable) in &self.reachable {
            let (help, labels) =
                ("1 if this node has a link to the consenter, and hears it.", [("consenter", &id.to_string()[..])]);
            set.gauge::<AtomicI64>("mir_consenter_reachable", help, &labels).set(is_reachable.into());
        }
        if self.is_raft {
            self.add_raft_series(&mut set);
        }
        set
    }

    /// Dashboards for Raft expect one leader at a time, and take a change of leader for a sign of trouble.
    fn add_raft_series(&self, set: &mut Set) {
        let report = &self.report;
        let active = self.reachable.iter().filter(|(_, is_reachable)| *is_reachable).count();
        for (name, help, value) in [
            ("consensus_etcdraft_cluster_size", "Consenters in the channel.", report.consenters as u64),
            ("consensus_etcdraft_active_nodes", "Consenters that this node reaches.", active as u64),
            ("consensus_etcdraft_is_leader", "1 if this node is the epoch's primary.", report.is_primary.into()),
            ("consensus_etcdraft_committed_block_number", "The newest sealed block.", self.height.saturating_sub(1)),
        ] {
            set.gauge::<AtomicF64>(name, help, &[]).set(value as f64);
        }
        let changes = set.counter("consensus_etcdraft_leader_changes", "Epoch changes after a suspicion.", &[]);
        changes.inc_by(report.counters.ungracious_epoch_changes);
    }

    fn gauges(&self) -> [(&'static str, &'static str, u64); 18] {
        let report = &self.report;
        let code = |names: [&str; 4], name| names.iter().position(|known| *known == name).unwrap_or(0) as u64;
        let status = code(["inactive", "active", "onboarding", "failed"], self.status);
        let relation = code(["other", "consenter", "follower", "config-tracker"], self.relation);
        let primary = report.leaders.first().copied().unwrap_or(0);
        [
            ("ledger_blockchain_height", "Blocks in the ledger.", self.height),
            ("participation_status", "0 inactive, 1 active, 2 onboarding, 3 failed.", status),
            ("participation_consensus_relation", "0 other, 1 consenter, 2 follower, 3 config-tracker.", relation),
            ("consensus_BFT_cluster_size", "Consenters in the channel.", report.consenters as u64),
            ("consensus_BFT_committed_block_number", "The newest sealed block.", self.height.saturating_sub(1)),
            ("consensus_BFT_is_leader", "1 if this node is one of the leaders.", report.leads.into()),
            ("consensus_BFT_leader_id", "The epoch's primary; 0 between epochs.", primary.into()),
            ("mir_ledger_floor", "The oldest block that is kept, apart from config blocks.", report.floor),
            ("mir_quorum", "Consenters that it takes to order.", channel_config::quorum(report.consenters) as u64),
            ("mir_epoch", "The epoch, counted from the last config block.", report.epoch),
            ("mir_leaders", "Leaders of the epoch; 0 between epochs.", report.leaders.len() as u64),
            ("mir_pending_requests", "Requests held here that are in no sealed block.", report.pending as u64),
            ("mir_missing_bodies", "Sealed blocks whose body this node lacks.", self.missing_bodies),
            ("mir_cluster_height", "The height that more than f consenters claim.", report.cluster_height),
            ("mir_abstaining", "1 if this consenter casts no votes.", report.abstains.is_some().into()),
            ("mir_signing_format", "The format in which this node signs blocks.", report.signing_format.into()),
            ("mir_ledger_format", "The newest format of the seals in this node's ledger.", report.ledger_format.into()),
            ("mir_healthy", "0 if the channel makes /healthz/channels fail.", self.trouble.is_none().into()),
        ]
    }
}

pub(super) fn expiry_series(certificates: &[OwnCertificate], unix_time: i64) -> Set {
    let mut set = Set::default();
    for certificate in certificates {
        let help = "Days until this node's certificate expires; negative once it has.";
        let days = certificate.not_after.saturating_sub(unix_time) as f64 / SECONDS_A_DAY;
        set.gauge::<AtomicF64>("mir_certificate_expiry_days", help, &[("certificate", certificate.role)]).set(days);
    }
    set
}
