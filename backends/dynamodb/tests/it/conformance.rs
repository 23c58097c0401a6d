//! The conformance suite, on the emulator as it is and with the faults of the real service added.

use outlast_dynamodb::DynamoDb;

use crate::emulator::{TABLE, client, connector};

mod plain {
    use super::*;

    outlast_conformance::suite!(|hub| DynamoDb::with_client(&client(connector()), TABLE).hub(hub).open());
}

mod faulty {
    use super::*;
    use crate::faults::Faulty;

    outlast_conformance::suite!(|hub| DynamoDb::with_client(&client(Faulty::new()), TABLE).hub(hub).open());
}
