//! Names, topics and types, among programs that know nothing of them.

use crossmem::{Client, Publisher, Subscriber, Target};

use crate::fixture::*;
use crate::version::{Version, releases};

#[test]
fn a_released_svcd_is_named_as_too_old_and_released_tools_go_on() {
    for released in releases().iter().map(Version::Released) {
        let mut site = Site::without_svcd();
        site.start_svcd_as(released.crossmem("svcd"));
        let errors = [
            Target::named("name").svc(&site.svc).register().unwrap_err(),
            Client::named("name").svc(&site.svc).connect().unwrap_err(),
        ];
        assert!(
            errors.iter().all(|error| error.to_string().contains("too old for names")),
            "{errors:?}"
        );
        let errors = [
            Publisher::options("name").svc(&site.svc).create().unwrap_err(),
            Subscriber::options("name").svc(&site.svc).create().unwrap_err(),
        ];
        assert!(
            errors.iter().all(|error| error.to_string().contains("too old for topics")),
            "{errors:?}"
        );
        let error = site.target().message_type("msgpack").register().unwrap_err();
        assert!(error.to_string().contains("too old for a typed target"), "{error}");
        assert!(site.svc.topics().unwrap().is_empty());
        site.svcd().terminate();
        site.start_svcd();
        let _targets = ["echo name", "echo 7"].map(|echo| site.serve(echo));
        for tool in ["ids", "metrics", "call 7"] {
            site.spawn(released.crossmem(tool)).end_input().succeeds();
        }
    }
}
