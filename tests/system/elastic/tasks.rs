//! Large messages and streams on the shared handles.

use crossmem::{Error, shared};
use futures_util::TryStreamExt;
use tokio::task::JoinSet;

use super::*;

fn shared(
    adjust: impl FnOnce(TargetOptions) -> TargetOptions,
) -> (Site, shared::Target, shared::Client) {
    let (site, target, client) = local(adjust);
    (site, target.share().unwrap(), client.share().unwrap())
}

fn run(work: impl Future<Output = ()>) {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    runtime.unwrap().block_on(async { tokio::time::timeout(2 * PATIENCE, work).await.unwrap() });
}

#[test]
fn tasks_take_turns_at_the_memory_limit() {
    let site = Site::new();
    let _echo = site.serve("echo 7 --elastic --memory-limit 1048576");
    let client = site.client().share().unwrap();
    run(async {
        let caller = |task: u64| {
            let client = client.clone();
            async move {
                for number in (0..20).map(|round| 20 * task + round) {
                    let request = message(number, scramble(number) as usize % (MIB / 2));
                    assert!(*client.call_async(&request).await.unwrap() == request);
                }
            }
        };
        JoinSet::from_iter((0..16).map(caller)).join_all().await;
    });
}

#[test]
fn many_streams_go_on_beside_one_that_is_not_read() {
    let (_site, target, client) = shared(|options| options);
    run(async {
        let (ends, mut heard) = tokio::sync::mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Ok(request) = target.receive_async().await {
                let (mut stream, ends) = (request.stream().unwrap(), ends.clone());
                tokio::spawn(async move {
                    for number in 0..1000 {
                        if let Err(error) = stream.send_async(&mixed_message(number)).await {
                            return ends.send(error).unwrap();
                        }
                    }
                    stream.finish().unwrap();
                });
            }
        });
        let mut stalled = client.stream_async(b"").await.unwrap();
        assert!(*stalled.next().await.unwrap().unwrap() == mixed_message(0));
        let reader = |_| {
            let client = client.clone();
            async move {
                let items: Vec<_> =
                    client.stream_async(b"").await.unwrap().try_collect().await.unwrap();
                assert!(items.iter().map(|item| item.to_vec()).eq((0..1000).map(mixed_message)));
            }
        };
        JoinSet::from_iter((0..8).map(reader)).join_all().await;
        drop(stalled);
        assert!(matches!(heard.recv().await, Some(Error::Cancelled)));
    });
}

#[test]
fn threads_stream_while_another_receives() {
    let (_site, target, client) = shared(|options| options);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while let Ok(request) = target.receive() {
                let mut stream = request.stream().unwrap();
                scope.spawn(|| {
                    (0..2000).for_each(|number| stream.send(&mixed_message(number)).unwrap());
                    stream.finish().unwrap();
                });
            }
        });
        let read = || {
            let items = (0..).zip(client.stream(b"").unwrap());
            let whole =
                items.filter(|(number, item)| **item.as_ref().unwrap() == mixed_message(*number));
            assert_eq!(whole.inspect(|(number, _)| dawdle(*number)).count(), 2000);
        };
        [(); 3].map(|()| scope.spawn(read)).into_iter().for_each(|reader| reader.join().unwrap());
        target.stopper().stop();
    });
}
