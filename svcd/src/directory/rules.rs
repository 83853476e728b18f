//! Who may take an ID, and which target a client reaches.

use crossmem::Force;
use crossmem::daemon::{Denial, Entry, Naming};

/// Decides a registration. `holders` are the entries that have the newcomer's ID.
pub fn admit(
    newcomer: &Entry,
    force: Force,
    holders: &[Entry],
    daemon_uid: u32,
) -> Result<(), Denial> {
    // A target of this node wins over any proxy with its ID, whichever came first.
    let (proxies, natives): (Vec<&Entry>, _) = holders.iter().partition(|holder| holder.is_proxy());
    let holders = match natives.first() {
        Some(native) if newcomer.is_proxy() => {
            return Err(Denial::InUse { pid: native.pid, stale: native.stale != 0 });
        }
        _ if newcomer.is_proxy() => proxies,
        _ => natives,
    };
    let rival = holders.iter().find(|holder| holder.nucid == newcomer.nucid);
    if let Some(rival) = rival {
        let stale = rival.stale != 0;
        if !(force == Force::Yes || (force == Force::Stale && stale)) {
            return Err(Denial::InUse { pid: rival.pid, stale });
        }
    }
    // Joining a cluster draws its traffic, so it needs the same right as replacing.
    match holders.iter().find(|holder| !may_operate(newcomer.uid, holder, daemon_uid)) {
        Some(holder) => Err(Denial::NotPermitted(format!(
            "ID {} belongs to user {}; only that user or svcd's can replace or join it",
            holder.id, holder.uid
        ))),
        None => Ok(()),
    }
}

/// Decides a registration under a name, among its live `holders`. Gives those that must go.
pub fn admit_to_name(
    (newcomer, naming): (&Entry, &Naming),
    force: Force,
    holders: &[(Entry, Naming)],
    daemon_uid: u32,
) -> Result<Vec<Entry>, Denial> {
    // Members share a name, but those on one other node have a single proxy.
    let can_share = |holder: &Entry, held: &Naming| {
        naming.is_member()
            && held.is_member()
            && newcomer.is_proxy() == holder.is_proxy()
            && !(holder.is_proxy() && holder.node.text() == newcomer.node.text())
    };
    let rivals = holders.iter().filter(|(holder, held)| !can_share(holder, held));
    let rivals = Vec::from_iter(rivals.map(|(rival, _)| *rival));
    // A target of this node wins over any proxy, whichever came first.
    let gives_way_freely = |holder: &Entry| holder.is_proxy() && !newcomer.is_proxy();
    let is_forced = |rival: &Entry| force == Force::Yes && rival.is_proxy() == newcomer.is_proxy();
    if let Some(rival) = rivals.iter().find(|rival| !gives_way_freely(rival) && !is_forced(rival)) {
        return Err(Denial::InUse { pid: rival.pid, stale: false });
    }
    let mut owners = holders.iter().filter(|(holder, _)| !gives_way_freely(holder));
    match owners.find(|(holder, _)| !may_operate(newcomer.uid, holder, daemon_uid)) {
        Some((holder, _)) => Err(Denial::NotPermitted(format!(
            "the name belongs to user {}; only that user or svcd's can replace or join it",
            holder.uid
        ))),
        None => Ok(rivals),
    }
}

/// Whether user `uid` may replace a target, give it orders or see its queue.
pub fn may_operate(uid: u32, target: &Entry, daemon_uid: u32) -> bool {
    [target.uid, daemon_uid].contains(&uid)
}

/// Whether a client on another node may reach a target.
pub fn is_offered(target: &Entry) -> bool {
    !target.is_local() && !target.is_proxy()
}

/// Orders the members of a cluster for a client that names none. The least comes first.
pub fn preference(member: &Entry, accepts_clients: bool) -> impl Ord + use<> {
    (!accepts_clients, member.clients, member.nucid)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAEMON: u32 = 10;

    fn entry(uid: u32, nucid: u16, stale: bool) -> Entry {
        Entry { id: 5, nucid, uid, pid: 99, stale: stale.into(), ..Entry::default() }
    }

    #[test]
    fn force_decides_whose_entry_is_overwritten() {
        for (force, over_live, over_stale) in
            [(Force::No, false, false), (Force::Stale, false, true), (Force::Yes, true, true)]
        {
            let admitted =
                |stale| admit(&entry(1, 0, false), force, &[entry(1, 0, stale)], DAEMON).is_ok();
            assert_eq!((admitted(false), admitted(true)), (over_live, over_stale), "{force:?}");
        }
    }

    #[test]
    fn a_proxy_gives_way_to_any_target_of_this_node() {
        let proxy =
            Entry { node: crossmem::zerocopy::transmute!([b'n'; 32]), ..entry(DAEMON, 0, false) };
        assert!(admit(&entry(1, 0, false), Force::No, &[proxy], DAEMON).is_ok());
        assert!(admit(&proxy, Force::Yes, &[entry(DAEMON, 3, true)], DAEMON).is_err());
        assert!(admit(&proxy, Force::Yes, &[proxy], DAEMON).is_ok());
    }

    #[test]
    fn a_name_is_shared_by_members_and_lost_by_proxies() {
        let on =
            |node| Entry { node: crossmem::zerocopy::transmute!([node; 32]), ..entry(1, 0, false) };
        let [sole, member] = [false, true].map(|is_member| Naming::new("n", is_member).unwrap());
        let ousted = |(node, naming), force, (holder, held)| {
            admit_to_name((&on(node), &naming), force, &[(on(holder), held)], DAEMON)
                .ok()
                .map(|all| all.len())
        };
        assert_eq!(ousted((0_u8, member), Force::No, (0, member)), Some(0));
        assert_eq!(
            [Force::No, Force::Stale, Force::Yes].map(|force| ousted(
                (0, member),
                force,
                (0, sole)
            )),
            [None, None, Some(1)]
        );
        assert_eq!(ousted((0, member), Force::No, (b'a', member)), Some(1));
        assert_eq!(ousted((b'a', member), Force::Yes, (0, member)), None);
        assert_eq!(
            [b'a', b'b'].map(|node| ousted((node, member), Force::Yes, (b'a', member))),
            [Some(1), Some(0)]
        );
        let stranger =
            admit_to_name((&entry(2, 0, false), &member), Force::Yes, &[(on(0), member)], DAEMON);
        assert!(matches!(stranger, Err(Denial::NotPermitted(_))));
    }

    #[test]
    fn cluster_members_do_not_collide() {
        assert!(admit(&entry(1, 2, false), Force::No, &[entry(1, 1, false)], DAEMON).is_ok());
    }

    #[test]
    fn only_the_owner_or_the_daemons_user_may_replace_or_join() {
        for nucid in [0, 1] {
            let decide =
                |uid| admit(&entry(uid, nucid, false), Force::Yes, &[entry(1, 0, true)], DAEMON);
            assert!(matches!(decide(2), Err(Denial::NotPermitted(_))));
            assert!(decide(1).is_ok() && decide(DAEMON).is_ok());
        }
    }
}
