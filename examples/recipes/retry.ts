import { closing, ContextVar, withContext } from 'context-decorators';
import { retrying } from '../other-libraries/policies.js';

export interface Channel {
  send(text: string): Promise<string>;
  close(): Promise<void>;
}

const channel = new ContextVar<Channel>('channel');

export class Uploader {
  constructor(private readonly connect: () => Promise<Channel>) {}

  @withContext(() => retrying)
  @withContext(async ({ self }) => channel.bind(closing(await self.connect())))
  async upload(text: string): Promise<string> {
    return channel.get().send(text);
  }
}
