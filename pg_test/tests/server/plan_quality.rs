//! Seeded schemas and queries do less work than on a stock server, and few do more. Nothing is timed.

use pg_test::work::{self, Comparison, Run};
use pg_test::{Builder, Cluster, Connection, Scene};

const SCENES: u64 = 12;
const QUERIES_PER_SCENE: usize = 40;
const ROUNDS_OF_TRIALS: usize = 6;

/// The most that all the queries together, and any one of them, may do, as a multiple of a stock server's work.
const TOTAL: f64 = 0.8;
/// The worst is a true estimate, which turns a lucky index scan of clustered rows into a scan of the table.
const WORST: f64 = 20.0;
/// The share of the queries that may do twice the work or more.
const SLOWER: f64 = 0.025;

fn builder() -> Builder {
    Cluster::builder()
        .without_autovacuum("it would come to the two servers at different moments, and the changes are too few for it")
        // The rows that a parallel plan reads before a LIMIT stops it depend on timing.
        .set("max_parallel_workers_per_gather", "0")
        .set("statkeeper.budget", "2")
}

/// Asks the queries again and again, until a whole round has set off no job and brought no sample.
fn warm_up(db: &Connection, scenes: &[Scene]) {
    const PROGRESS: &str = "
        SELECT (SELECT count(*) FROM statkeeper.jobs), used FROM statkeeper.memory WHERE name = 'samples' AND used > 0
        AND NOT EXISTS (SELECT FROM statkeeper.queue WHERE state IN ('ready', 'running', 'budget'))";
    let changes_nothing = |_| {
        let before = db.text(PROGRESS);
        work::practise(db, scenes);
        db.run("SELECT statkeeper.flush()");
        !before.is_empty() && db.text(PROGRESS) == before
    };
    // A count of rounds, unlike a time, also holds on a busy machine. About eight are usual.
    assert!((0..60).any(changes_nothing), "jobs or samples never settled:\n{}", db.text("TABLE statkeeper.queue"));
    (0..ROUNDS_OF_TRIALS).for_each(|_| work::practise(db, scenes));
}

fn broken_bounds(stock: &[Run], ours: &[Run]) -> Vec<&'static str> {
    let compared = Comparison::new(stock, ours);
    let slower = compared.count(|factor| factor >= 2.0) as f64 / ours.len() as f64;
    println!(
        "{:.2} of a stock server's work, and {:.1}% of the queries do twice as much",
        compared.total,
        slower * 100.0
    );
    compared.queries.iter().take(3).for_each(|(factor, story)| println!("{factor:.2} times: {story}"));
    let bounds =
        [("total", compared.total <= TOTAL), ("worst", compared.worst() <= WORST), ("slower", slower <= SLOWER)];
    bounds.into_iter().filter(|(_, holds)| !holds).map(|(name, _)| name).collect()
}

#[test]
fn generated_queries_do_less_work_than_on_a_stock_server() {
    let scenes: Vec<Scene> = (0..SCENES).map(|seed| Scene::new(seed, QUERIES_PER_SCENE)).collect();
    let stock_cluster = builder().without_preload().start();
    let db = stock_cluster.connect();
    db.run(&format!("SELECT setseed(0.5); {}", work::FUNCTION));
    scenes.iter().for_each(|scene| db.change(&scene.tables));
    db.run("VACUUM ANALYZE");
    stock_cluster.stop();

    // A copy starts from the same statistics, which another ANALYZE would not give.
    let cluster = builder().start_from(&stock_cluster);
    stock_cluster.start();
    let db = stock_cluster.connect();
    scenes.iter().for_each(|scene| db.change(&scene.changes));
    // The first round marks the index entries of dead rows, which later ones pass over.
    work::run_all(&db, &scenes);
    let stock = work::run_all(&db, &scenes);

    let db = cluster.connect();
    warm_up(&db, &scenes);
    scenes.iter().for_each(|scene| db.change(&scene.changes));
    warm_up(&db, &scenes);
    assert_eq!(broken_bounds(&stock, &work::run_all(&db, &scenes)), [""; 0]);

    // Each bound can fail: by gaining nothing, and by losing the indexes.
    db.run("SET statkeeper.planner = off");
    assert_eq!(broken_bounds(&stock, &work::run_all(&db, &scenes)), ["total"]);
    db.run("RESET statkeeper.planner; SET enable_indexscan = off; SET enable_bitmapscan = off");
    let crippled = work::run_all(&db, &scenes[..1]);
    assert_eq!(broken_bounds(&stock[..crippled.len()], &crippled), ["total", "worst", "slower"]);
}

#[test]
fn the_seed_decides_the_scene() {
    let all = |seed| {
        let scene = Scene::new(seed, 20);
        (scene.tables, scene.changes, scene.queries)
    };
    assert_eq!(all(3), all(3));
    assert_ne!(all(3).2, all(4).2);
}
