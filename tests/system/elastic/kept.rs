//! Bytes that outlive their message.

use super::*;

#[test]
fn kept_requests_and_replies_never_change_and_hold_nobody_up() {
    let (site, target, client) = local(|options| options.memory_limit(8 * MIB));
    let len = |number| [100, 1000, 20 * KIB, 100 * KIB][number as usize % 4];
    let exchange = |number| {
        let pending = call(&client, &message(number, len(number)));
        let request = next(&target);
        let asked = request.keep();
        assert_eq!(asked.is_in_place(), asked.as_ptr() == request.as_ptr());
        request.reply(&message(!number, len(number) + 500)).unwrap();
        (asked, pending.wait().unwrap().keep())
    };
    let kept = Vec::from_iter((0..300).map(exchange));
    assert_eq!(kept.iter().filter(|(request, _)| request.is_in_place()).count(), 64);
    assert_eq!(kept.iter().filter(|(_, reply)| reply.is_in_place()).count(), 64);
    site.until_in_use(0, 0);
    until_bytes_in_use(&site, 0);
    drop((client, target));
    for (number, (request, reply)) in (0..).zip(kept) {
        assert!(
            *request == message(number, len(number))
                && *reply == message(!number, len(number) + 500)
        );
    }
}

#[test]
fn what_is_kept_in_place_is_bounded_by_the_memory_limit() {
    let (_site, target, client) = local(|options| options.memory_limit(2 * MIB));
    let keep = |number| {
        client.try_post(&message(number, MIB)).unwrap();
        next(&target).keep()
    };
    let [first, second, third] = [1, 2, 3].map(keep);
    assert_eq!([&first, &second, &third].map(|kept| kept.is_in_place()), [true, true, false]);
    assert!(client.try_flush().unwrap());
    drop(first);
    assert!(keep(4).is_in_place() && *second == message(2, MIB));
}

#[test]
fn a_fixed_targets_bytes_are_copied() {
    let site = Site::new();
    let target = site.target().register().unwrap();
    let client = site.client();
    client.post(&message(1, 64 * KIB)).unwrap();
    let kept = next(&target).keep();
    client.post(&message(2, 64 * KIB)).unwrap();
    assert!(!kept.is_in_place() && *kept == message(1, 64 * KIB));
}

#[test]
fn a_forked_child_does_not_release_its_parents_pin() {
    let site = Site::new();
    let _echo = site.serve("echo 7 --elastic");
    site.actor(|_| {
        let client = Client::connect(ID).unwrap();
        let kept = client.call(&message(1, MIB)).unwrap().keep();
        let Some(child) = split() else {
            drop(kept);
            std::process::exit(0);
        };
        nix::sys::wait::waitpid(child, None).unwrap();
        assert_echoes(&client, &message(2, MIB));
        assert!(kept.is_in_place() && *kept == message(1, MIB));
    })
    .succeeds();
}

#[test]
fn a_kept_request_does_not_keep_the_rest_of_its_departed_clients_memory() {
    let (_site, target, client) = local(|options| options);
    let pending = call(&client, &message(1, 20 * KIB));
    let request = next(&target);
    let kept = request.keep();
    request.reply(&[1; MIB]).unwrap();
    let reply = pending.wait().unwrap().keep();
    let pending = call(&client, &[2; MIB]);
    next(&target).reply(b"").unwrap();
    drop(pending);
    drop(client);
    until("the lane has closed", || {
        target.try_receive().unwrap().is_none() && target.clients().is_empty()
    });
    // The second request lay right behind the first, in the mapping that the pin keeps.
    let (mut is_resident, page) = ([0_u8], kept.as_ptr().wrapping_add(512 * KIB));
    // SAFETY: the page is mapped, and there is room for its one entry.
    assert_eq!(unsafe { libc::mincore(page.cast_mut().cast(), 1, is_resident.as_mut_ptr()) }, 0);
    assert_eq!(is_resident, [0]);
    assert!(*kept == message(1, 20 * KIB) && *reply == [1; MIB]);
}
