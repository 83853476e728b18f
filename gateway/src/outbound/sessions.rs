//! A proxy's clients. Calls and posts take different ways, so each client's are kept in
//! order here: a call waits for the posts before it, and a post for the calls.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crossmem::remote::{self, Failure};
use crossmem::shared::Target;
use crossmem::{Error, Peer};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval};
use tokio_util::task::TaskTracker;

use super::calls::Route;
use super::held::Held;
use super::posts::{Post, Poster};
use crate::wire::{self, Caller};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// A message, with its deadline if it is a call.
/// More than any NC. A batch takes one element, but each of its messages takes memory here.
const MOST_HELD: usize = 65_536;

type Queued = (Held, Option<Instant>);

struct Session {
    /// The proxy's NC bounds it, and for batches `MOST_HELD`.
    queue: mpsc::UnboundedSender<Queued>,
    busy: TaskTracker,
    /// Whether a message has come since the last sweep.
    is_fresh: bool,
}

/// Returns when the proxy has been forced out, or has been stopped and has finished all.
pub async fn serve(target: &Target, route: Rc<Route>, poster: Rc<Poster>) {
    let mut sessions = HashMap::<u64, Session>::new();
    let mut tasks = JoinSet::new();
    let mut sweeps = interval(SWEEP_INTERVAL);
    sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let all_room = Arc::new(Semaphore::new(MOST_HELD));
    let receive = async || {
        let room = Arc::clone(&all_room).acquire_owned().await.expect("it is never closed");
        target.receive_async().await.map(|request| (request, room))
    };
    let end = loop {
        let (request, room) = tokio::select! {
            received = receive() => match received {
                Ok(received) => received,
                Err(error) => break error,
            },
            _ = sweeps.tick(), if !sessions.is_empty() => {
                // Only a receive shows that the proxy has ended.
                all_room.add_permits(usize::from(all_room.available_permits() == 0));
                sweep(&mut sessions, &target.clients().unwrap_or_default());
                while tasks.try_join_next().is_some() {}
                continue;
            }
        };
        if request.is_stream() {
            remote::fail(request, Failure::Stream);
            continue;
        }
        let sender = request.sender();
        let session = sessions.entry(sender.connection()).or_insert_with(|| {
            let (queue, inbox) = mpsc::unbounded_channel();
            tasks.spawn_local(forward(inbox, &sender, Rc::clone(&route), Rc::clone(&poster)));
            Session { queue, busy: TaskTracker::new(), is_fresh: true }
        });
        session.is_fresh = true;
        let deadline = request.is_call().then(|| Instant::now() + route.reply_timeout);
        let _ = session.queue.send((Held::new(request, session.busy.token(), room), deadline));
    };
    if matches!(end, Error::Stopped) {
        sessions.clear();
        while tasks.join_next().await.is_some() {}
    }
}

/// Ends the sessions of clients that have gone and have nothing in flight.
fn sweep(sessions: &mut HashMap<u64, Session>, connected: &[Peer]) {
    let connected: HashSet<u64> = connected.iter().map(Peer::connection).collect();
    sessions.retain(|connection, session| {
        std::mem::take(&mut session.is_fresh)
            || !session.busy.is_empty()
            || connected.contains(connection)
    });
}

fn forward(
    mut inbox: mpsc::UnboundedReceiver<Queued>,
    sender: &Peer,
    route: Rc<Route>,
    poster: Rc<Poster>,
) -> impl Future<Output = ()> + use<> {
    let caller = Rc::new(Caller {
        connection: sender.connection(),
        job: wire::job_name(&sender.job()).into(),
        may_operate: sender.may_operate(),
    });
    async move {
        let (posts, mut calls, mut is_fenced) = (TaskTracker::new(), JoinSet::new(), true);
        // So that waiting for it means waiting until it is empty.
        posts.close();
        while let Some((mut held, deadline)) = inbox.recv().await {
            while calls.try_join_next().is_some() {}
            let Some(deadline) = deadline else {
                if !std::mem::replace(&mut is_fenced, true) && !calls.is_empty() {
                    await_delivery(&mut calls, &route, &caller).await;
                }
                poster.send(Post { held, caller: Rc::clone(&caller), _unconfirmed: posts.token() });
                continue;
            };
            let send = async {
                let exchange = route.begin(&caller, deadline)?;
                exchange.in_time(posts.wait()).await.map_err(|late| {
                    if Instant::now() < deadline { Failure::Unreachable } else { late }
                })?;
                held.mark_as_sent();
                exchange.send(held.request(), held.request().reply_capacity()).await
            };
            match send.await {
                Ok(sent) => {
                    let (route, caller) = (Rc::clone(&route), Rc::clone(&caller));
                    calls.spawn_local(async move { route.finish(&caller, sent, held).await });
                    is_fenced = false;
                }
                Err(failure) => held.fail(failure),
            }
        }
        while calls.join_next().await.is_some() {}
        posts.wait().await;
        route.close(&caller).await;
    }
}

/// Their replies would do as well, but a target may hold a call until a later post comes.
async fn await_delivery(calls: &mut JoinSet<()>, route: &Route, caller: &Caller) {
    let fence = async {
        route.begin(caller, Instant::now() + route.reply_timeout)?.fence().await?;
        Ok::<(), Failure>(())
    };
    tokio::select! {
        Ok(()) = fence => {}
        () = async { while calls.join_next().await.is_some() {} } => {}
    }
}
