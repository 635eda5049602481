//! `mir.Inspect`: how this node is doing on a channel.

use std::sync::Arc;

use chain::Refusal;
use fabric_protos::RawEnvelope;
use fabric_protos::common::Status as FabricStatus;
use futures_util::stream;
use http::Response;
use tonic::body::Body;
use tonic::{Code, Status};

use super::access::{Access, REQUEST_BYTES, refuse};
use super::outbound::{self, Frames};
use super::{Services, parse_envelope};
use crate::concerns;
use crate::proto::NodeStatus;
use crate::tls::Caller;

pub(super) const PATH: &str = "/mir.Inspect/Status";

pub(super) async fn serve(services: Arc<Services>, caller: Caller, body: Body) -> Result<Response<Body>, Status> {
    let request = services.inbound(body, REQUEST_BYTES).next().await?;
    let envelope = parse_envelope(request.ok_or_else(|| Status::invalid_argument("the request is missing"))?)?;
    let status = inspect(&services, &caller, envelope).await.map_err(|refusal| {
        let code = match refusal.status {
            FabricStatus::BadRequest => Code::InvalidArgument,
            FabricStatus::Forbidden => Code::PermissionDenied,
            FabricStatus::NotFound => Code::NotFound,
            _ => Code::Unavailable,
        };
        Status::new(code, refusal.info)
    })?;
    let mut out = Frames::default();
    out.message(&status);
    Ok(outbound::response(stream::iter(out.map(Ok))))
}

/// Unlike Deliver, it answers on a follower too, whose lag is what an operator wants to see.
async fn inspect(services: &Services, caller: &Caller, envelope: RawEnvelope) -> Result<NodeStatus, Refusal> {
    let mut access = Access::request(services, caller, envelope)?;
    let state = access.channel.state();
    let down = || refuse(FabricStatus::ServiceUnavailable, "the channel is not running on this node");
    access.authorize(services, &state.membership.as_ref().ok_or_else(down)?.rules).await?;
    if state.outage().is_some() {
        return Err(down());
    }
    let report = access.channel.report();
    Ok(NodeStatus {
        height: state.height,
        floor: report.floor,
        epoch: report.epoch,
        leads: report.leads,
        votes: Some(state.membership.as_ref().is_some_and(|it| it.consenter) && report.abstains.is_none()),
        format: Some(report.ledger_format),
        trouble: access.channel.trouble(),
        warnings: [access.channel.concerns.texts(), concerns::of_node()].concat(),
        leaders: report.leaders,
        pending: report.pending as u64,
        missing_bodies: access.channel.missing_bodies(),
    })
}
