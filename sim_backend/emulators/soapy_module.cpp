// A SoapySDR module that hands every call to an emulated device on loopback:
//     driver=fdaf_emulator,addr=127.0.0.1:PORT
// A request is a line of words (payload size, method, arguments) and then the payload. A reply is a
// line (payload size, "ok" or "error", text) and then its payload. Samples go channel after channel.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstring>
#include <memory>
#include <mutex>
#include <sstream>
#include <stdexcept>

namespace {

using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;
using SoapySDR::Stream;
using std::string;
using Names = std::vector<string>;

const string LOOPBACK = "127.0.0.1:";
const size_t SAMPLE_BYTES = 8;  // CF32

class Link {
public:
    explicit Link(int port) : fd(socket(AF_INET, SOCK_STREAM, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        const int on = 1;
        const timeval patience{10, 0};
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
        if (connect(fd, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            close(fd);
            throw std::runtime_error("no emulator listens there");
        }
    }
    ~Link() { close(fd); }

    // Sends `payload`, replaces it by the reply's, and returns the reply's text.
    template <class... Words>
    string exchange(string &payload, const Words &...words) const {
        std::ostringstream line;
        line.precision(17);
        line << payload.size();
        ((line << ' ' << words), ...);
        const string request = line.str() + '\n' + payload;

        const std::lock_guard<std::mutex> lock(mutex);
        for (size_t sent = 0; sent < request.size();)
            sent += progress(send(fd, request.data() + sent, request.size() - sent, MSG_NOSIGNAL));
        string reply;
        while (reply.find('\n') == string::npos) receive(reply, 512);
        const size_t end = reply.find('\n'), size = std::stoul(reply);
        while (reply.size() < end + 1 + size) receive(reply, end + 1 + size - reply.size());
        payload = reply.substr(end + 1);
        const size_t verdict = reply.find(' ') + 1, text = reply.find(' ', verdict) + 1;
        if (reply[verdict] != 'o') throw std::runtime_error(reply.substr(text, end - text));
        return reply.substr(text, end - text);
    }

    template <class... Words>
    string operator()(const Words &...words) const {
        string none;
        return exchange(none, words...);
    }

private:
    size_t progress(ssize_t result) const {
        if (result < 0 && errno == EINTR) return 0;
        if (result > 0) return result;
        shutdown(fd, SHUT_RDWR);  // A late reply must not answer the next request.
        throw std::runtime_error("the device is gone");
    }
    void receive(string &reply, size_t most) const {
        const size_t had = reply.size();
        reply.resize(had + most);
        reply.resize(had + progress(recv(fd, &reply[had], most, 0)));
    }
    const int fd;
    mutable std::mutex mutex;
};

// Each stream has its own connection, so that a blocked write holds up nothing else.
struct Port {
    Link link;
    size_t channels;
};

Port &port(Stream *stream) { return *reinterpret_cast<Port *>(stream); }

Names names(const string &text) {
    std::istringstream words(text);
    Names all;
    for (string word; words >> word;) all.push_back(word);
    return all;
}

Range range(const string &text) {
    const Names ends = names(text);
    return Range(std::stod(ends[0]), std::stod(ends[1]), std::stod(ends[2]));
}

#define CHANNEL const int direction, const size_t channel
#define NUMBER(Name)                                                                            \
    void set##Name(CHANNEL, const double value) override { ask("set", #Name, direction, channel, value); } \
    double get##Name(CHANNEL) const override { return std::stod(ask("get", #Name, direction, channel)); }
#define MODE(Name)                                                                              \
    bool has##Name(CHANNEL) const override { return ask("has", #Name, direction, channel) == "1"; } \
    void set##Name(CHANNEL, const bool on) override { ask("set", #Name, direction, channel, on); }  \
    bool get##Name(CHANNEL) const override { return ask("get", #Name, direction, channel) == "1"; }
#define SOURCE(Name)                                                                            \
    void set##Name(const string &source) override { ask("set", #Name, 0, 0, source); }          \
    string get##Name() const override { return ask("get", #Name, 0, 0); }

class Emulated : public SoapySDR::Device {
public:
    explicit Emulated(int number) : number(number), ask(number) { ask("claim"); }
    ~Emulated() override {
        try {
            ask("release");
        } catch (const std::runtime_error &) {
        }
    }

    string getDriverKey() const override { return ask("info", "driver"); }
    string getHardwareKey() const override { return ask("info", "model"); }
    Kwargs getHardwareInfo() const override { return {{"serial", ask("info", "serial")}, {"emulated", "1"}}; }
    size_t getNumChannels(const int) const override { return std::stoul(ask("info", "channels")); }

    NUMBER(Gain) NUMBER(SampleRate) NUMBER(Bandwidth)
    MODE(GainMode) MODE(DCOffsetMode) MODE(IQBalanceMode)
    SOURCE(ClockSource) SOURCE(TimeSource)

    void setAntenna(CHANNEL, const string &name) override { ask("set", "Antenna", direction, channel, name); }
    string getAntenna(CHANNEL) const override { return ask("get", "Antenna", direction, channel); }
    void setFrequency(CHANNEL, const double hertz, const Kwargs &args) override {
        ask("set", "Offset", direction, channel, args.count("OFFSET") ? args.at("OFFSET") : "0");
        ask("set", "Frequency", direction, channel, hertz);
    }
    double getFrequency(CHANNEL) const override { return std::stod(ask("get", "Frequency", direction, channel)); }
    double getFrequency(CHANNEL, const string &) const override {  // of the oscillator
        return getFrequency(direction, channel) + std::stod(ask("get", "Offset", direction, channel));
    }
    void setMasterClockRate(const double hertz) override { ask("set", "MasterClockRate", 0, 0, hertz); }
    double getMasterClockRate() const override { return std::stod(ask("get", "MasterClockRate", 0, 0)); }

    Range getGainRange(const int direction, size_t) const override { return range(ask("span", "Gain", direction)); }
    RangeList getFrequencyRange(const int direction, size_t) const override {
        return {range(ask("span", "Frequency", direction))};
    }
    RangeList getSampleRateRange(const int direction, size_t) const override {
        return {range(ask("span", "SampleRate", direction))};
    }

    Names listSensors() const override { return names(ask("info", "sensors")); }
    Names listSensors(int, size_t) const override { return names(ask("info", "channel_sensors")); }
    string readSensor(const string &key) const override { return ask("sensor", key); }
    string readSensor(int, size_t, const string &key) const override { return ask("sensor", key); }

    bool hasHardwareTime(const string &) const override { return ask("info", "timed") == "1"; }
    long long getHardwareTime(const string &what) const override { return std::stoll(ask("time", what == "PPS")); }
    void setHardwareTime(const long long timeNs, const string &what) override {
        ask("time", what == "PPS", timeNs);
    }

    Stream *setupStream(const int direction, const string &format, const std::vector<size_t> &channels,
                        const Kwargs &args) override {
        if (format != "CF32") throw std::runtime_error("only CF32 is emulated");
        std::unique_ptr<Port> made(new Port{Link(number), std::max<size_t>(channels.size(), 1)});
        made->link("setup", direction, made->channels, args.count("bufflen") ? args.at("bufflen") : "65536");
        return reinterpret_cast<Stream *>(made.release());
    }
    void closeStream(Stream *stream) override { std::unique_ptr<Port>(&port(stream))->link("close"); }
    int activateStream(Stream *stream, const int flags, const long long timeNs, const size_t count) override {
        return std::stoi(port(stream).link("activate", flags, timeNs, count));
    }
    int deactivateStream(Stream *stream, int, long long) override {
        return std::stoi(port(stream).link("deactivate"));
    }
    int readStream(Stream *stream, void *const *rows, const size_t count, int &flags, long long &timeNs,
                   const long timeoutUs) override {
        string samples;
        int result = 0;
        std::istringstream(port(stream).link.exchange(samples, "read", count, timeoutUs)) >> result >> flags >> timeNs;
        const size_t bytes = samples.size() / port(stream).channels;
        for (size_t i = 0; i < port(stream).channels; i++) std::memcpy(rows[i], &samples[i * bytes], bytes);
        return result;
    }
    int writeStream(Stream *stream, const void *const *rows, const size_t count, int &flags,
                    const long long timeNs, const long timeoutUs) override {
        string samples;
        for (size_t i = 0; i < port(stream).channels; i++)
            samples.append(static_cast<const char *>(rows[i]), std::min<size_t>(count, 16320) * SAMPLE_BYTES);
        return std::stoi(port(stream).link.exchange(samples, "write", count, flags, timeNs, timeoutUs));
    }
    int readStreamStatus(Stream *stream, size_t &channels, int &flags, long long &timeNs, long timeoutUs) override {
        int result = 0;
        std::istringstream(port(stream).link("status", timeoutUs)) >> result >> channels >> flags >> timeNs;
        return result;
    }

private:
    const int number;
    const Link ask;
};

// Searches nothing. It echoes the address, because SoapySDR keeps devices under what this returns.
SoapySDR::KwargsList find(const Kwargs &args) {
    if (!args.count("addr") || args.at("addr").rfind(LOOPBACK, 0) != 0) return {};
    return {{{"addr", args.at("addr")}}};
}

SoapySDR::Device *make(const Kwargs &args) {
    if (find(args).empty()) throw std::runtime_error("an emulated device needs addr=127.0.0.1:PORT");
    return new Emulated(std::stoi(args.at("addr").substr(LOOPBACK.size())));
}

SoapySDR::Registry registration("fdaf_emulator", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
