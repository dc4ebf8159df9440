-- Settle carries its version, flags, a reservation's number, nonce and instant, how many amounts it
-- has, those that were reserved, the actual ones, and the numbers of its counters.

-- settleWindow returns whether it has freed room.
local function settleWindow(c, admitted, reservedA, reservedB, a, b)
  local offset, sinceA, sinceB
  if a < reservedA or b < reservedB then
    offset, sinceA, sinceB = findSlice(c, admitted)
  end
  local exceeds = a > reservedA or b > reservedB
  if not capacityA[c] and (offset or exceeds) then
    advanceGauges(c, sizeOf)
  end
  if offset then
    refundWindow(c, admitted, offset, a < reservedA and reservedA - a or 0, b < reservedB and reservedB - b or 0,
      sinceA - reservedA, sinceB - reservedB)
  end
  if exceeds then
    chargeWindow(c, a > reservedA and a - reservedA or 0, b > reservedB and b - reservedB or 0)
  end
  return offset ~= nil
end

-- firstLateSettle reports whether a forgotten reservation is being settled for the first time.
local function firstLateSettle(r, nonce)
  call('ZREMRANGEBYSCORE', LATE, '-inf', now)
  return call('ZADD', LATE, 'NX', now + LATE_MEMORY, input[IDS + r] .. nonce) == 1
end

local function settle(i)
  local flags, r, nonce, at, width = input[i + 1], input[i + 2], input[i + 3], input[i + 4], input[i + 5]
  -- An amount is at reserved or actual plus its measure.
  local reserved, actual, first = i + 5, i + 5 + width, i + 7 + 2 * width
  local stop = first + input[first - 1] - 1
  if input[i] < fence then
    reply(OLD_VERSION, instant)
    return stop + 1
  end
  local value, _, expires, shared = find(r, nonce)
  if value and shared == 1 and has(flags, UNSHARED) then
    value = nil
  end
  local applying = flags > 0 and has(flags, LATE_SETTLE) and firstLateSettle(r, nonce) or value
  if value then
    close(r, value, expires)
  end

  local notes, admitted = nil, floor(at / 1000)
  for k = first, stop do
    local c = input[k]
    local refunded = false
    if capacityA[c] then
      refunded = applying and settleWindow(c, admitted, input[reserved + 1], input[reserved + 2], input[actual + 1], input[actual + 2])
    else
      notes = notes or {}
      local shape = shapes[c]
      local a, b, cut = shape.measureA, shape.measureB, periods[c] and cutOf(c)
      local counted = false
      if shape.kind == WINDOW and applying then
        refunded = settleWindow(c, admitted, input[reserved + a], amountAt(reserved, b), input[actual + a], amountAt(actual, b))
        counted = true
      elseif cut and at < cut then
        notes[#notes + 1] = { PREDATES, k - first, 0, cut }
      elseif cut and applying then
        chargePeriod(c, input[actual + a] - input[reserved + a])
        refunded, counted = input[actual + a] < input[reserved + a], true
      end
      if counted then
        addWatched(notes, c, k - first)
      end
    end
    if refunded and now < announceUntil then
      announce(input[NAMES + c])
    end
  end
  output[outputSize + 1], output[outputSize + 2], output[outputSize + 3] = applying and DONE or ABSENT, instant, 0
  outputSize = outputSize + (notes and 2 or 3)
  if notes then
    replyList(notes)
  end
  return stop + 1
end
