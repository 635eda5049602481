//! Sixteen data centres, and the delays between them.

use std::time::Duration;

/// Latitude and longitude. The first four are on four continents; nodes past the sixteenth share a site.
const SITES: [(f64, f64); 16] = [
    (50.1, 8.7),    // Frankfurt
    (38.9, -77.0),  // Washington
    (35.7, 139.7),  // Tokyo
    (-33.9, 151.2), // Sydney
    (51.5, -0.1),   // London
    (37.3, -121.9), // San Jose
    (1.4, 103.8),   // Singapore
    (-23.6, -46.6), // São Paulo
    (48.9, 2.4),    // Paris
    (32.8, -96.8),  // Dallas
    (37.6, 127.0),  // Seoul
    (-37.8, 145.0), // Melbourne
    (45.5, 9.2),    // Milan
    (43.7, -79.4),  // Toronto
    (13.1, 80.3),   // Chennai
    (59.9, 10.8),   // Oslo
];
const EARTH_RADIUS_KM: f64 = 6371.0;
const FIBRE_KM_PER_SECOND: f64 = 200_000.0;
/// Cables do not follow great circles.
const DETOUR: f64 = 1.5;
const WITHIN_A_SITE: Duration = Duration::from_micros(250);

/// One way.
pub(super) fn latency(from: usize, to: usize) -> Duration {
    let [(north, east), (other_north, other_east)] =
        [from, to].map(|seat| SITES[seat % SITES.len()]).map(|(north, east)| (north.to_radians(), east.to_radians()));
    let cosine = north.sin() * other_north.sin() + north.cos() * other_north.cos() * (east - other_east).cos();
    let seconds = cosine.min(1.0).acos() * EARTH_RADIUS_KM * DETOUR / FIBRE_KM_PER_SECOND;
    // Whole microseconds, so that the last bits of a platform's trigonometry do not matter.
    WITHIN_A_SITE + Duration::from_micros((seconds * 1e6).round() as u64)
}
