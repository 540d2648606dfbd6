//! Stores, reads, lists and deletes an object. Start a cluster with `ctrl dev up`, then run
//! `cargo run --example hello`.

use bidcast_client::blocking::Client;
use bidcast_client::{Condition, Config, Error, PutOptions};

fn main() -> Result<(), Error> {
    let client = Client::connect(&Config::find(None)?)?;
    let bucket = client.bucket("demo")?;

    let options = PutOptions::default().content_type("text/plain").user("author", "example");
    let first = bucket.put("hello/greeting", "Hello, Bidcast", options)?;
    println!("read back: {}", String::from_utf8_lossy(&bucket.get("hello/greeting")?));

    let unchanged = PutOptions::default().condition(Condition::Version(first.version));
    bucket.put("hello/greeting", "Hello again", unchanged.clone())?;
    match bucket.put("hello/greeting", "Too late", unchanged) {
        Err(Error::ConditionFailed(_)) => println!("a put on the old version was refused"),
        other => println!("a put on the old version gave {other:?}"),
    }

    for object in bucket.list("hello/")? {
        let object = object?;
        println!("listed: {} ({} bytes)", object.key, object.size);
    }
    bucket.delete("hello/greeting", Condition::Always)
}
