//! What the other nodes offer, and which of it belongs in the local ID table.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crossmem::Address;

use crate::wire::{Announcement, Key, Offer};

pub const HEARTBEAT: Duration = Duration::from_secs(2);
/// Three missed heartbeats.
const SILENT_AFTER: Duration = Duration::from_secs(7);

#[derive(Debug)]
struct Peer {
    run: u64,
    /// Counted only while this gateway could have heard it.
    silence: Duration,
    offers: BTreeMap<Key, Offer>,
}

#[derive(Debug, Default)]
pub struct Directory {
    peers: BTreeMap<String, Peer>,
}

/// This node's own targets.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct OwnTargets {
    /// Of all, even of those that are stale or have LOCAL=YES.
    pub addresses: BTreeSet<Address>,
    pub offers: Vec<Offer>,
}

/// An ID or a name, and the nodes that claim it.
pub type Conflict = (Address, BTreeSet<String>);

#[derive(Debug, Default)]
pub struct Plan {
    pub proxies: BTreeMap<Key, (String, Offer)>,
    pub conflicts: BTreeSet<Conflict>,
}

#[derive(Clone, Copy)]
struct Candidate<'a> {
    node: &'a str,
    offer: &'a Offer,
    is_heard: bool,
}

impl Candidate<'_> {
    /// Members share an ID or a name by right.
    fn clashes_with(&self, other: &Self) -> bool {
        let can_share = match self.offer.nucid().zip(other.offer.nucid()) {
            Some((own, others)) => own != others && own != 0 && others != 0,
            None => self.offer.is_member && other.offer.is_member,
        };
        self.node != other.node && !can_share
    }
}

impl Directory {
    /// True if anything is new.
    pub fn hear(&mut self, announcement: Announcement) -> bool {
        let Announcement { node, run, first, last, mut offers } = announcement;
        let peer = self.peers.entry(node).or_insert_with_key(|node| {
            tracing::info!("node {node} has joined");
            Peer { run, silence: SILENT_AFTER, offers: BTreeMap::new() }
        });
        let was_silent = std::mem::take(&mut peer.silence) >= SILENT_AFTER;
        let has_restarted = std::mem::replace(&mut peer.run, run) != run;
        let is_covered = |key: &Key| (first..=last).contains(key);
        offers.retain(|offer| is_covered(&offer.key));
        let has_changed = !peer.offers.values().filter(|offer| is_covered(&offer.key)).eq(&offers);
        if has_changed {
            peer.offers.retain(|key, _| !is_covered(key));
            peer.offers.extend(offers.into_iter().map(|offer| (offer.key, offer)));
        }
        was_silent || has_restarted || has_changed
    }

    /// Call with time during which this gateway was listening. True if anything is new.
    pub fn pass(&mut self, time: Duration, forget_after: Duration) -> bool {
        let mut is_new = false;
        self.peers.retain(|node, peer| {
            let was_heard = peer.silence < SILENT_AFTER;
            peer.silence += time;
            if was_heard && peer.silence >= SILENT_AFTER {
                tracing::warn!("node {node} is silent; calls to it get response 148");
                is_new = true;
            }
            let is_kept = peer.silence < forget_after.max(SILENT_AFTER);
            is_new |= !is_kept;
            is_kept
        });
        is_new
    }

    /// The run of a node's gateway, unless it is silent.
    pub fn run_of(&self, node: &str) -> Option<u64> {
        self.peers.get(node).filter(|peer| peer.silence < SILENT_AFTER).map(|peer| peer.run)
    }

    /// `bound` gives the node that a key leads to now. In a conflict that one is kept.
    pub fn plan<'a>(
        &self,
        own: &str,
        own_targets: &OwnTargets,
        bound: impl Fn(Key) -> Option<&'a str>,
    ) -> Plan {
        let mut claims = BTreeMap::<Address, Vec<Candidate<'_>>>::new();
        let remote = self.peers.iter().flat_map(|(node, peer)| {
            let is_heard = peer.silence < SILENT_AFTER;
            peer.offers.values().map(move |offer| Candidate { node, offer, is_heard })
        });
        let local =
            own_targets.offers.iter().map(|offer| Candidate { node: own, offer, is_heard: true });
        for claim in local.chain(remote) {
            claims.entry(claim.offer.address()).or_default().push(claim);
        }
        let mut plan = Plan::default();
        for (id, mut claims) in claims {
            claims
                .sort_by_key(|claim| (!claim.is_heard, bound(claim.offer.key) != Some(claim.node)));
            let (mut winners, mut rivals) = (Vec::<Candidate<'_>>::new(), BTreeSet::new());
            for claim in claims {
                match winners.iter().find(|winner| winner.clashes_with(&claim)) {
                    None => winners.push(claim),
                    Some(winner) if claim.is_heard => rivals.extend([winner.node, claim.node]),
                    Some(_) => {}
                }
            }
            if !rivals.is_empty() {
                plan.conflicts.insert((id.clone(), rivals.into_iter().map(String::from).collect()));
            }
            if !own_targets.addresses.contains(&id) {
                let entry = |claim: Candidate<'_>| {
                    (claim.offer.key, (claim.node.into(), claim.offer.clone()))
                };
                plan.proxies.extend(winners.into_iter().map(entry));
            }
        }
        plan
    }
}

/// Cuts a node's offers, which are in order, into announcements that fit `part_bytes`.
pub fn announcements(
    node: &str,
    run: u64,
    offers: &[Offer],
    part_bytes: usize,
) -> Vec<Announcement> {
    let (mut pages, mut start, mut bytes) = (Vec::new(), 0, 0);
    for (index, offer) in offers.iter().enumerate() {
        if bytes + offer.bytes() > part_bytes {
            pages.push(&offers[start..index]);
            (start, bytes) = (index, 0);
        }
        bytes += offer.bytes();
    }
    pages.push(&offers[start..]);
    let announce = |(index, page): (usize, &&[Offer])| Announcement {
        node: node.into(),
        run,
        first: if index == 0 { Key::FIRST } else { page[0].key },
        last: pages.get(index + 1).map_or(Key::LAST, |next| next[0].key.before()),
        offers: page.to_vec(),
    };
    pages.iter().enumerate().map(announce).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Key::Id;
    use crate::wire::OVERHEAD_BYTES;

    const LONG: Duration = Duration::from_secs(600);

    fn offers(keys: &[Key]) -> Vec<Offer> {
        let (token, max_message, timeout_ms) = (u64::MAX, u32::MAX, u64::MAX);
        let offer = |&key| Offer {
            key,
            name: matches!(key, Key::Name(_))
                .then(|| format!("{key:?}{}", "n".repeat(255))[..255].into()),
            is_member: false,
            message_type: Some("t".repeat(64)),
            token,
            job: "j".repeat(32),
            max_message,
            timeout_ms,
            elastic: Some(u32::MAX),
        };
        keys.iter().map(offer).collect()
    }

    fn tell(directory: &mut Directory, node: &str, keys: &[Key]) {
        for page in announcements(node, 1, &offers(keys), 1024 - OVERHEAD_BYTES) {
            assert!(page.encode().len() <= 1024);
            directory.hear(Announcement::decode(&page.encode()).unwrap());
        }
    }

    fn routes(plan: &Plan) -> Vec<(Key, &str)> {
        plan.proxies.iter().map(|(&key, (node, _))| (key, node.as_str())).collect()
    }

    #[test]
    fn a_list_of_many_pages_replaces_the_one_before() {
        let mut directory = Directory::default();
        let mut random = fastrand::Rng::with_seed(1);
        for count in [100, 37, 0, 10, 11] {
            let key = |_| match random.bool() {
                true => Id(random.u16(65_500..), random.u16(..3) * 32_500),
                false => Key::Name(random.u128(..40) * (u128::MAX / 39)),
            };
            let keys = Vec::from_iter(BTreeSet::from_iter((0..count).map(key)));
            tell(&mut directory, &"n".repeat(32), &keys);
            let plan = directory.plan("own", &OwnTargets::default(), |_| None);
            assert_eq!(Vec::from_iter(plan.proxies.into_keys()), keys);
        }
    }

    #[test]
    fn a_conflict_is_reported_and_moves_no_traffic() {
        let mut directory = Directory::default();
        tell(&mut directory, "a", &[Id(5, 0), Id(6, 1)]);
        tell(&mut directory, "b", &[Id(5, 0), Id(6, 2)]);
        let plan =
            directory.plan("own", &OwnTargets::default(), |key| (key == Id(5, 0)).then_some("b"));
        assert_eq!(routes(&plan), [(Id(5, 0), "b"), (Id(6, 1), "a"), (Id(6, 2), "b")]);
        assert_eq!(plan.conflicts, [(5.into(), ["a".into(), "b".into()].into())].into());
    }

    #[test]
    fn a_local_target_wins_and_conflicts_only_if_it_is_offered() {
        let mut directory = Directory::default();
        tell(&mut directory, "a", &[Id(5, 0), Id(6, 0)]);
        let own_targets =
            OwnTargets { addresses: [5.into(), 6.into()].into(), offers: offers(&[Id(6, 0)]) };
        let plan = directory.plan("own", &own_targets, |_| None);
        assert_eq!(routes(&plan), []);
        assert_eq!(plan.conflicts, [(6.into(), ["a".into(), "own".into()].into())].into());
    }

    #[test]
    fn a_silent_nodes_target_stays_until_it_is_replaced_or_forgotten() {
        let mut directory = Directory::default();
        tell(&mut directory, "a", &[Id(5, 0), Id(6, 0)]);
        assert!(!directory.pass(HEARTBEAT, LONG) && directory.pass(SILENT_AFTER, LONG));
        assert_eq!(directory.run_of("a"), None);
        tell(&mut directory, "b", &[Id(6, 0)]);
        let plan = directory.plan("own", &OwnTargets::default(), |_| Some("a"));
        assert_eq!(
            (routes(&plan), plan.conflicts.len()),
            (vec![(Id(5, 0), "a"), (Id(6, 0), "b")], 0)
        );
        assert!(directory.pass(LONG, LONG));
        assert_eq!(routes(&directory.plan("own", &OwnTargets::default(), |_| None)), []);
    }
}
