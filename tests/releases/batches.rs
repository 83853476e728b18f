//! Batches among programs that know nothing of them.

use crate::fixture::*;
use crate::peer::Role;
use crate::version::{Version, releases};

#[test]
fn a_released_svcd_carries_a_batch_and_a_released_target_is_named_as_too_old() {
    for released in releases().iter().map(Version::Released) {
        let site = released.site();
        let batch = [0, 1, 2].map(|number| message(number, 368));
        let _sink = Sink::DEFAULT.start(&site);
        let client = site.client();
        client.post_batch(&batch).unwrap();
        assert_eq!(posts_received(&client), 3);

        let site = Site::new();
        let _sink = released.peer(&site, Role::Sink(Sink::DEFAULT));
        let client = site.client();
        assert!(client.post_batch(&batch).unwrap_err().to_string().contains("too old for batches"));
        assert!(posts_received(&client) == 0 && can_take(&client, 200, 16));
    }
}
