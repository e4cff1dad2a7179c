import { Controller, Injectable, Param, Sse, type MessageEvent } from '@nestjs/common';
import { contextManager } from 'context-decorators';
import { whileSubscribed } from 'context-decorators/rxjs';
import { map, Subject, type Observable } from 'rxjs';

@Injectable()
export class Room {
  readonly messages = new Subject<string>();
  readonly online = new Set<string>();
}

const present = contextManager(function* (room: Room, user: string) {
  room.online.add(user);
  try {
    yield;
  } finally {
    room.online.delete(user);
  }
});

@Controller()
export class ChatController {
  constructor(private readonly room: Room) {}

  @Sse('chat/:user')
  @whileSubscribed(({ self, args: [user] }) => present(self.room, user))
  messages(@Param('user') user: string): Observable<MessageEvent> {
    return this.room.messages.pipe(map((text) => ({ data: { to: user, text } })));
  }
}
