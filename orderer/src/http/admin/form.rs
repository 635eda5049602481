//! Reads the one file that a join or an update uploads.

use axum::body::Bytes;
use axum::extract::{FromRequest, Multipart, Request};
use http::header::CONTENT_TYPE;

use crate::concerns;
use crate::http::{BodyError, read_body};

const LIMIT_SETTING: &str = "ChannelParticipation.MaxRequestBodySize";

/// The error is the text of a 400.
pub async fn only_file(request: Request, part: &str, limit: usize) -> Result<Bytes, String> {
    let unreadable = |cause: String| format!("cannot read form from request body: {cause}");
    let (head, body) = request.into_parts();
    let body = read_body(body, limit).await;
    let content_type =
        String::from_utf8_lossy(head.headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes()));
    if !content_type.contains("multipart/form-data") {
        return Err(format!("unsupported Content-Type: [{content_type}]"));
    }
    let body = body.map_err(|cause| match cause {
        BodyError::TooLarge(_) => {
            concerns::note_refusal(LIMIT_SETTING);
            unreadable(format!("http: {cause}; raise {LIMIT_SETTING}"))
        }
        _ => unreadable(cause.to_string()),
    })?;

    let form = Multipart::from_request(Request::from_parts(head, body.into()), &()).await;
    let mut form = form.map_err(|cause| unreadable(cause.body_text()))?;
    let (mut file, mut others) = (None, false);
    while let Some(field) = form.next_field().await.map_err(|cause| unreadable(cause.body_text()))? {
        if file.is_none() && field.name() == Some(part) && field.file_name().is_some_and(|name| !name.is_empty()) {
            file = Some(field.bytes().await.map_err(|cause| unreadable(cause.body_text()))?);
        } else {
            others = true;
        }
    }
    match file {
        None => Err(format!("form does not contains part key: {part}")),
        Some(_) if others => Err("form contains too many parts".into()),
        Some(file) => Ok(file),
    }
}
