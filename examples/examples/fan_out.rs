//! Fan out and in: counts the words of 100 chapters, eight at a time.

use outlast_client::Client;
use outlast_sqlite::Sqlite;
use outlast_worker::{Activity, Context, Orchestration, Result, Worker};

const COUNT_WORDS: Activity<String, usize> = Activity::new("count_words");
const COUNT_BOOK: Orchestration<Vec<String>, usize> = Orchestration::new("count_book");

async fn count_book(ctx: Context, chapters: Vec<String>) -> Result<usize> {
    let calls = chapters.into_iter().map(|chapter| ctx.call(COUNT_WORDS, chapter));
    // `ctx.all(calls)` would start all of them at once.
    let counts = ctx.all_bounded(8, calls).await?;
    Ok(counts.iter().sum())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let store = Sqlite::open(folder.path().join("fan_out.db")).await?;
    let worker = Worker::builder(store.clone())
        .orchestration(COUNT_BOOK, count_book)
        .activity(COUNT_WORDS, |_, chapter| async move { Ok(chapter.split_whitespace().count()) })
        .start()?;

    // The first chapter has one word, the second has two, and so on.
    let chapters = (1..=100).map(|words| "and ".repeat(words)).collect();
    let words = Client::new(store).start(COUNT_BOOK, chapters).await?.result().await?;
    println!("The 100 chapters have {words} words.");
    assert_eq!(words, 5050);

    worker.shutdown().await;
    Ok(())
}
