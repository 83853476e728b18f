//! An elastic target among programs that know nothing of that.

use crate::fixture::*;
use crate::peer::{Order, Role};
use crate::version::{Version, releases};

const MIB: usize = 1 << 20;

#[test]
fn a_released_client_finds_a_fixed_target() {
    for released in releases().iter().map(Version::Released) {
        let site = Site::new();
        let target = site.target().elastic(true).register().unwrap();
        let mut client = released.peer(&site, Role::Client);
        assert_eq!(client.order(Order::Loan(65_537)), Err(152));
        assert_eq!(client.order(Order::Call), Ok(0));
        let request = target.receive_timeout(PATIENCE).unwrap();
        assert!(!request.is_stream() && request.reply_capacity() < MIB);
        assert_eq!(response(request.reply(&[0; MIB])), 53);
        assert_eq!(client.order(Order::Collect), Err(53));

        assert_eq!(client.order(Order::Loan(65_536)), Ok(0));
        assert_eq!(client.order(Order::Loan(368)), Err(255));
        let newer = site.client();
        newer.try_post(&message(1, 368)).unwrap();
        assert!(*target.receive_timeout(PATIENCE).unwrap() == message(1, 368));
        assert_eq!(client.order(Order::PostLoan), Ok(0));
        assert!(!target.receive_timeout(PATIENCE).unwrap().keep().is_in_place());
        assert!(site.spawn(released.crossmem("ids")).succeeds().contains("active"));
    }
}

#[test]
fn a_released_svcd_is_named_as_too_old_but_keeps_a_target_that_runs() {
    for released in releases().iter().map(Version::Released) {
        let mut site = Site::new();
        let _echo = site.serve("echo 7 --elastic");
        let earlier = site.client();
        site.svcd().kill();
        site.start_svcd_as(released.crossmem("svcd"));
        site.run("echo 8 --elastic").exits(1, &["svcd is too old"]);
        let later = site.client();
        assert_eq!((later.is_elastic(), later.max_message()), (false, 65_536));
        assert_echoes(&later, &message(1, 65_536));
        assert_echoes(&earlier, b"small");
        site.svcd().kill();
        site.start_svcd();
        [earlier, site.client()].iter().for_each(|client| assert_echoes(client, &message(2, MIB)));
        assert_echoes(&later, b"small");
    }
}
