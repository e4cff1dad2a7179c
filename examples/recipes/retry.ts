import { handleAll, retry } from 'cockatiel';
import { closing, ContextVar, fromCallback, withContext } from 'context-decorators';

export interface Channel {
  send(text: string): Promise<string>;
  close(): Promise<void>;
}

const policy = retry(handleAll, { maxAttempts: 2 });
const retrying = fromCallback((body) => policy.execute(body));
const channel = new ContextVar<Channel>('channel');

export class Uploader {
  constructor(private readonly connect: () => Promise<Channel>) {}

  @withContext(() => retrying)
  @withContext(async ({ self }) => channel.bind(closing(await self.connect())))
  async upload(text: string): Promise<string> {
    return channel.get().send(text);
  }
}
