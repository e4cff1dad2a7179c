/** Jest hooks that end what a test file or a test has opened, last first, also after a failure. */
import { AsyncExitStack } from 'context-decorators';

type Defer = (cleanUp: () => unknown) => void;

function cleanUpIn(hook: jest.Lifecycle): Defer {
  let stack = new AsyncExitStack();
  hook(() => {
    const ending = stack;
    stack = new AsyncExitStack();
    return ending.close();
  });
  return (cleanUp) => stack.callback(cleanUp);
}

export const afterThisTest = cleanUpIn(afterEach);
export const afterThisFile = cleanUpIn(afterAll);

/** Starts a server that all tests of the file share. Call it in `beforeAll`. */
export async function shared<Server extends { stop(): unknown }>(starting: Promise<Server>) {
  const server = await starting;
  afterThisFile(() => server.stop());
  return server;
}

/** Gives a connection that is closed after the test. */
export async function closedAfterTest<Client extends { close(): unknown }>(
  opening: Client | Promise<Client>,
) {
  const client = await opening;
  afterThisTest(() => client.close());
  return client;
}
