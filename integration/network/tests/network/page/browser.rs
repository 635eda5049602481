//! Headless Chromium, driven through WebDriver.

use std::fs;
use std::path::Path;

use anyhow::ensure;
use base64::prelude::{BASE64_STANDARD, Engine};
use network_tests::{Service, eventually};
use serde_json::{Value, json};

use crate::web::{ask, free_address};

const FLAGS: [&str; 5] = [
    "--headless",
    // Chromium does not start as root without it, and it opens only the test's own pages.
    "--no-sandbox",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    session: String,
    /// Chromium ends with it.
    _driver: Service,
}

impl Browser {
    pub fn start(home: &Path) -> Self {
        fs::create_dir(home).unwrap();
        let address = free_address();
        let port = format!("--port={}", address.port());
        let driver = Service::new(home, Path::new("chromedriver"), &[&port], "started successfully");
        ["HOME", "TMPDIR"].iter().for_each(|variable| driver.set(variable, home));
        driver.start();
        let wanted = json!({ "goog:chromeOptions": { "args": FLAGS }, "goog:loggingPrefs": { "browser": "WARNING" } });
        let sessions = format!("http://{address}/session");
        let session = post(&sessions, &json!({ "capabilities": { "alwaysMatch": wanted } }));
        Self { session: format!("{sessions}/{}", session["sessionId"].as_str().unwrap()), _driver: driver }
    }

    pub fn open(&self, url: &str) {
        self.post("url", &json!({ "url": url }));
    }

    /// The value of a JavaScript expression.
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("execute/sync", &json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// What a reader sees in each element that the CSS selector picks.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let found = format!("[...document.querySelectorAll({})]", json!(selector));
        let texts = self.evaluate(&format!("{found}.filter(it => it.checkVisibility()).map(it => it.innerText)"));
        serde_json::from_value(texts).unwrap()
    }

    /// Waits until one of those elements shows all these words.
    #[track_caller]
    pub fn await_text(&self, selector: &str, words: &[&str]) {
        eventually(&format!("{selector} to show {words:?}"), || {
            let texts = self.texts(selector);
            ensure!(texts.iter().any(|text| words.iter().all(|word| text.contains(word))), "it shows {texts:?}");
            Ok(())
        })
    }

    /// The console's errors and warnings since the last call.
    pub fn complaints(&self) -> Value {
        self.post("se/log", &json!({ "type": "browser" }))
    }

    /// Gives the page this width and a `light` or `dark` theme, and the height that it then needs.
    pub fn set_screen(&self, width: u32, theme: &str) {
        let devtools = |name: &str, params| self.post("goog/cdp/execute", &json!({ "cmd": name, "params": params }));
        devtools(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": theme }] }),
        );
        let resize = |height| json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        devtools("Emulation.setDeviceMetricsOverride", resize(json!(5000)));
        devtools("Emulation.setDeviceMetricsOverride", resize(self.evaluate("document.body.offsetHeight + 1")));
    }

    pub fn screenshot(&self, file: &Path) {
        let reply = ask(&format!("{}/screenshot", self.session), &[]).unwrap();
        fs::write(file, BASE64_STANDARD.decode(reply["value"].as_str().unwrap()).unwrap()).unwrap();
    }

    fn post(&self, path: &str, body: &Value) -> Value {
        post(&format!("{}/{path}", self.session), body)
    }
}

fn post(url: &str, body: &Value) -> Value {
    ask(url, &["--json", &body.to_string()]).unwrap()["value"].take()
}
