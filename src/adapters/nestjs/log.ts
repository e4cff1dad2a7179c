import { Logger } from '@nestjs/common';

export const logger = new Logger('ContextModule');

/** Escapes what would end a log line, steer a terminal or reorder the text. JSON stays valid JSON. */
export function oneLine(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
